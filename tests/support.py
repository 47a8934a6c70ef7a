"""Small fleets, and ways to run the two programs."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.common import variant
from mosaicd.consensus.record import Extension, Record
from mosaicd.consensus.world import World
from mosaicd.daemon.host import TESTBED_CLOCK
from mosaicd.testbed.processes import free_ports

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parent.parent
PATIENCE_S = 90

QUICK_FLEET = """
[cycle]
broadcast = "400ms"
plan = "1s"
execute = "2s"
slack = "400ms"
grace = "800ms"
[planner]
effort = 0.02
[objective]
energy = 0.01
[pipelines.shout]
owners = "rover"
input = "1kB"
[pipelines.shout.tasks.upper]
needs = "input"
runs_on = "any"
time = "400ms"
energy = { rover = "5J" }
product = "1kB"
"""
QUICK_TASKS = """
[tasks.upper]
command = [
    "sh", "-c", "tr a-z A-Z < $0 > $1; printf 'on %s \\\\033[31m' $MOSAIC_AGENT",
    "{input}", "{output}",
]
"""


def puffer(rovers=4, **fleet):
    agents = {f"rover{n}": {"class": "rover", "at": [n, 0]} for n in range(1, rovers + 1)}
    return variant("science-cluster", agents=agents, fleet=fleet).fleet


def world_of(fleet, pairs, *, science=(), extensions=None, cycle=0):
    """Links are at the top level. Agents go by roster index, and 0 is the base."""
    members = tuple(range(len(fleet.agents)))
    return World(
        cycle,
        members,
        {
            me: Record(
                tuple(4 * ((other, me) in pairs) for other in members),
                0,
                (int(me in science),) * 9 + (0,),
                (extensions or {}).get(me, Extension()),
            )
            for me in members
        },
    )


def events(trace, kind, **fields):
    wanted = {"event": kind, **fields}.items()
    return [event for event in trace.events if wanted <= event.items()]


def done_tasks(report, **fields):
    rows = [row for cycle in report["cycles"] for row in cycle["tasks"]]
    return [row for row in rows if {"status": "done", **fields}.items() <= row.items()]


def run(program, *words, programs=BIN, **options):
    command = [programs / program, *map(str, words)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=4 * PATIENCE_S, **options
    )


def ctl(*words, **options):
    return run("mosaicctl", *words, **options)


def ctl_json(*words):
    result = ctl(*words, "--json")
    assert result.stdout, result.stderr
    return json.loads(result.stdout)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def make_fleet(
    folder, names=("base", "rover1"), fleet=QUICK_FLEET, tasks=QUICK_TASKS, programs=BIN
):
    """Returns each agent's folder, set up on loopback."""
    template = folder / "template"
    template.mkdir()
    (template / "fleet.toml").write_text(fleet)
    (template / "agent.toml").write_text(tasks)
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    roster = [f"{name}=127.0.0.1:{port}" for name, port in ports.items()]
    made = ctl("init", folder / "fleet", *roster, "--like", template, programs=programs)
    assert made.returncode == 0, made.stderr
    for name, port in ports.items():
        file = folder / "fleet" / name / "agent.toml"
        file.write_text(f'listen = "127.0.0.1:{port}"\n' + file.read_text())
    return {name: folder / "fleet" / name for name in names}


@contextlib.contextmanager
def daemon(folder, env=None, wall_s=None, programs=BIN):
    """With `wall_s`, its wall clock reads that much more than the monotonic one."""
    log = folder / "log"
    command = [programs / "mosaicd", "--config", folder / "agent.toml"]
    with log.open("w") as output:
        env = os.environ | (env or {}) | ({TESTBED_CLOCK: "1"} if wall_s else {})
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=output, env=env)
    try:
        with process.stdin as clock:
            if wall_s:
                setting = {"origin": 0, "speed": 1, "wall_s": wall_s, "steps": []}
                clock.write(json.dumps(setting).encode())
        wait_until(lambda: process.poll() is not None or ctl("peers", "-d", folder).returncode == 0)
        assert process.poll() is None, log.read_text()
        yield process
    finally:
        process.kill()
        process.wait()
