"""Records what a release stores and offers: `python -m tests.releases.record` at each release.

Add a new recording, and never replace an old one. `test_releases.py` holds the code to them all.
"""

import inspect
import json
import tarfile
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import click

import mosaicd
from mosaicd.consensus.wire import PROTOCOL_VERSION
from mosaicd.ctl.main import main as mosaicctl
from mosaicd.daemon.main import main as daemon_command
from tests.releases.keys import config_keys, event_keys, json_keys
from tests.releases.wire import wire_samples
from tests.support import QUICK_FLEET, ctl_json, daemon, make_fleet, wait_until

FOLDER = Path(__file__).parent
_WATCH_S = 15  # four cycles
FILES = {"small.txt": b"in the index", "large.bin": bytes(range(256)) * 200}
FLEET = (
    QUICK_FLEET.replace('input = "1kB"', 'input = "1kB"\nexpiry = "1h"')
    + """
[pipelines.archive]
owners = "rover"
input = "1kB"
expiry = "1h"
[pipelines.archive.tasks.upper]
needs = "input"
runs_on = "base"
time = "400ms"
product = "1kB"
"""
)


def command_lines(command, path):
    yield path
    for parameter in command.params:
        yield from (f"{path} {flag}" for flag in parameter.opts if flag.startswith("-"))
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from command_lines(command.get_command(None, name), f"{path} {name}")


def call_lines(function, path):
    yield path
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        optional = "" if parameter.default is parameter.empty else ", optional"
        yield f"{path}({parameter.name}){where}{optional}"


def interface():
    """One line for each command, flag, exported name and argument."""
    yield from command_lines(daemon_command, "mosaicd")
    yield from command_lines(mosaicctl, "mosaicctl")
    for name in mosaicd.__all__:
        value = getattr(mosaicd, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            yield name
            continue
        yield from call_lines(value, name)
        for member, method in vars(value).items():
            if isinstance(method, property):
                yield f"{name}.{member}"
            elif inspect.isfunction(method) and not member.startswith("_"):
                yield from call_lines(method, f"{name}.{member}")


def record_state(scratch, path):
    """A rover that has worked alone: a result, a job and files for the base, and a setting."""
    rover = make_fleet(scratch, fleet=FLEET)["rover1"]

    def cycles():
        return ctl_json("history", "-d", rover)["cycles"]

    with daemon(rover) as process:
        robot = mosaicd.Client(rover)
        wait_until(cycles)  # so that the work falls into one
        robot.drain()
        done, waiting = robot.submit("shout", b"done"), robot.submit("archive", b"waiting")
        robot.result(done)
        for name, data in FILES.items():
            (scratch / name).write_bytes(data)
            ctl_json("send", "-d", rover, "base", scratch / name)
        # An idle cycle is not stored, and the latest may not be yet.
        history = wait_until(lambda: [cycle for cycle in cycles()[:-1] if cycle["activities"]])
        process.terminate()
        process.wait()
    results = {done: "DONE", waiting: "WAITING"}
    facts = {"time": time.time(), "results": results, "cycle": history[-1]["cycle"]}
    (scratch / "facts.json").write_text(json.dumps(facts))
    with tarfile.open(path, "x:xz") as archive:
        for name in ("facts.json", "template", *FILES):
            archive.add(scratch / name, name)
        archive.add(rover / "state", "state")


def record_keys(scratch, path):
    for name in ("config", "json"):
        (scratch / name).mkdir()
    recording = {
        "config": sorted(config_keys(scratch / "config")),
        "events": sorted(event_keys()),
        "json": sorted(json_keys(scratch / "json", FLEET, lambda _, for_s: for_s > _WATCH_S)),
        "protocol": PROTOCOL_VERSION,
        "wire": wire_samples(),
    }
    with path.open("x") as file:
        print(json.dumps(recording, indent=1), file=file)


if __name__ == "__main__":
    release = version("mosaicd")
    with (FOLDER / f"{release}.txt").open("x") as listing:
        listing.writelines(f"{line}\n" for line in interface())
    with tempfile.TemporaryDirectory() as folder:
        record_state(Path(folder), FOLDER / f"{release}.tar.xz")
        record_keys(Path(folder), FOLDER / f"{release}.json")
