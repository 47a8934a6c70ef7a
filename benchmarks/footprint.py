"""What a real daemon costs while it has no work, and how fast `status` answers."""

import contextlib
import os
import statistics
import tempfile
import time
from itertools import product
from pathlib import Path

from mosaicd import Client
from mosaicd.fleet.bundled import bundled
from tests.support import ctl, daemon, make_fleet, wait_until

IDLE_CYCLES = 2
CYCLE_S = 28


def proc(pid, name):
    lines = Path(f"/proc/{pid}/{name}").read_text().splitlines()
    return {
        key: value.split()[0]
        for key, _, value in (line.partition(":") for line in lines)
        if value.split()
    }


def resident_mb(pid):
    return int(proc(pid, "status")["VmRSS"]) * 1024 / 1e6


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def status_s(folder):
    began = time.perf_counter()
    ctl("status", "-d", folder / "state/control.sock")
    return time.perf_counter() - began


def main():
    # PUFFER with nothing required, so idle until the rover offers work. Solves are made long.
    fleet = (
        (bundled("configs") / "puffer/fleet.toml")
        .read_text()
        .replace('"30s"', '"13s"\nstep = "0.1s"')
    )
    fleet = fleet.replace("required = true", "reward_level = 0").replace(
        "per_cycle = 3", "per_cycle = 2"
    )
    fleet = fleet.replace("[levels]", "[planner]\neffort = 20\n[levels]").replace(
        "[radio]", '[radio]\nrate = "11Mbit/s"'
    )
    with tempfile.TemporaryDirectory(dir=".", prefix=".footprint-") as scratch:
        base, rover, other = make_fleet(
            Path(scratch).absolute(),
            ("base", "rover1", "rover2"),
            fleet=fleet,
            tasks="simulate = true\n",
        ).values()
        with contextlib.ExitStack() as stack:
            # The measured daemon, its solver and `status` share one core; the peers get the rest.
            first, *rest = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, rest or [first])
            stack.enter_context(daemon(base))
            stack.enter_context(daemon(other))
            os.sched_setaffinity(0, [first])
            process = stack.enter_context(daemon(rover))
            robot, pid = Client(rover / "state/control.sock"), process.pid
            wait_until(lambda: robot.status()["mode"] == "shared")
            before, began = (
                (cpu_s(pid), int(proc(pid, "io")["write_bytes"]), files(rover / "state")),
                time.monotonic(),
            )
            time.sleep(CYCLE_S * IDLE_CYCLES)
            share = (cpu_s(pid) - before[0]) / (time.monotonic() - began)
            written = int(proc(pid, "io")["write_bytes"]) - before[1]
            changed = [path.name for path, _ in files(rover / "state").items() - before[2].items()]
            print(f"idle, {IDLE_CYCLES} cycles: {share:.2%} of a core, {written} bytes written")
            print(f"state files changed: {changed or 'none'}")
            print(f"resident: {resident_mb(pid):.1f} MB")
            idle = [status_s(rover) for _ in range(10)]
            print(f"status, idle: median {statistics.median(idle):.2f} s, worst {max(idle):.2f} s")

            for folder, pipeline in product((rover, other), ("science", "housekeeping")):
                Client(folder).set_reward(pipeline, 1)
            cycle, solving = robot.status()["cycle"], []
            wait_until(lambda: (now := robot.status())["cycle"] > cycle and now["phase"] == "plan")
            solves = robot.status()["counters"]["solved"]
            while robot.status()["counters"]["solved"] == solves:
                solving.append(status_s(rover))
            median_s, worst_s = statistics.median(solving), max(solving)
            print(
                f"{len(solving)} calls in a solve: median {median_s:.2f} s, worst {worst_s:.2f} s"
            )
            wait_until(lambda: robot.status()["phase"] == "idle")
            print(f"resident after a working cycle: {resident_mb(pid):.1f} MB")


if __name__ == "__main__":
    main()
