"""Upgrades a busy fleet from an earlier release, one board at a time, and checks that all is kept.

The earlier release's client and mosaicctl do all the talking, to old and new daemons alike.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import time
from itertools import permutations
from pathlib import Path

from tests.releases.record import FLEET
from tests.support import BIN, daemon, make_fleet, run

NAMES = ("base", "rover1", "rover2")
_CYCLE_S = 3.4
_CLIENT = """
import sys
from mosaicd import Client
robot = Client(sys.argv[1])
robot.set_capability(0)
events = robot.events()
job = robot.submit("shout", b"by the old client")
assert robot.result(job, timeout_s=60) == b"BY THE OLD CLIENT"
assert robot.status()["agent"] and next(events)["event"]
"""


class OldFleet:
    def __init__(self, old, scratch):
        self.old = old
        self.scratch = scratch
        self.jobs = {}
        self.files = {name: {} for name in NAMES}
        self.folders = make_fleet(scratch, NAMES, FLEET, programs=old)

    def run(self, program, *words):
        ran = run(program, *words, programs=self.old, cwd=self.scratch)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    def ask(self, name, *words):
        return self.run("mosaicctl", *words, "-d", self.folders[name])

    def make_work(self, running):
        """Jobs of both pipelines at each rover that runs, and a file for every other board."""
        for name in running:
            for pipeline in ("shout", "archive") if name != "base" else ():
                text = f"job {len(self.jobs)} " * 5
                (self.scratch / "input").write_text(text)
                answer = self.ask(name, "submit", pipeline, self.scratch / "input", "--json")
                self.jobs[json.loads(answer)["job"]] = text.upper()
        for sender, receiver in permutations(NAMES, 2):
            if sender in running:
                file = self.scratch / f"file{len(self.files[receiver])}"
                file.write_text(f"from {sender} to {receiver}\n" * 5000)
                self.files[receiver][file.name] = file.read_text()
                self.ask(sender, "send", receiver, file)

    def count_right_jobs(self):
        results = {job: self.ask(job.split("/")[0], "result", job) for job in self.jobs}
        return sum(results[job] == text for job, text in self.jobs.items())

    def count_right_files(self):
        right = 0
        for name, wanted in self.files.items():
            inbox = self.scratch / f"inbox of {name}"
            while len(list(inbox.glob("file*"))) < len(wanted):
                self.ask(name, "recv", inbox, "--wait")
            right += sum((inbox / file).read_text() == text for file, text in wanted.items())
        return right

    def use_every_command(self, name):
        self.run("python", "-c", _CLIENT, self.folders[name])
        self.ask(name, "send", "base", self.scratch / "input", "--wait")
        for command in ("peers", "plan", "history", "logs", "bundles", "metrics", "drain"):
            self.ask(name, command)
        self.ask(name, "set", "link", "base", "2Mbit/s")
        self.ask(name, "status")


def upgrade(fleet, order):
    with contextlib.ExitStack() as stack:
        running = {}

        def start(name, programs):
            running[name] = stack.enter_context(daemon(fleet.folders[name], programs=programs))

        for name in NAMES:
            start(name, fleet.old)
        for name in order:
            fleet.make_work(running)
            time.sleep(_CYCLE_S)
            running[name].terminate()
            running.pop(name).wait()
            fleet.make_work(running)
            start(name, BIN)
        jobs = fleet.count_right_jobs()
        files = fleet.count_right_files()
        fleet.use_every_command("rover1")
    sent = sum(map(len, fleet.files.values()))
    print(f"{', '.join(order)}: {jobs} of {len(fleet.jobs)} jobs, {files} of {sent} files")
    return jobs == len(fleet.jobs) and files == sent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", type=Path, help="the bin folder of the earlier release's venv")
    old = parser.parse_args().old.absolute()
    for order in (NAMES, NAMES[::-1]):
        with tempfile.TemporaryDirectory() as scratch:
            if not upgrade(OldFleet(old, Path(scratch)), order):
                sys.exit(1)


if __name__ == "__main__":
    main()
