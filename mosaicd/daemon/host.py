"""What the daemon takes from the machine under it. The virtual testbed supplies another."""

import json
import os
import sys
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path

import trio

from mosaicd.daemon.solver import Solver, SolverProcess
from mosaicd.execution.runners import Runner
from transports import Socket, open_udp

# Set by the testbed alone, and no part of the public interface.
TESTBED_CLOCK = "MOSAICD_TESTBED_CLOCK"


@dataclass(frozen=True)
class Host:
    wall_s: Callable[[], float]
    uptime_s: Callable[[], float]
    boot_id: str
    open_socket: Callable[[str, int], Awaitable[Socket]]
    solver: Solver
    durable: bool = True
    wrap_runner: Callable[[Runner], Runner] = lambda runner: runner


@dataclass
class FastClock(trio.abc.Clock):
    """Runs `speed` times as fast as real time, and reads the same in every process."""

    origin: float  # on the real monotonic clock
    speed: float

    def start_clock(self) -> None:
        pass

    def current_time(self) -> float:
        return (time.monotonic() - self.origin) * self.speed

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return (deadline - self.current_time()) / self.speed


def real_host() -> tuple[Host, trio.abc.Clock | None]:
    if TESTBED_CLOCK not in os.environ:
        return Host(time.time, _uptime_s, _boot_id(), open_udp, SolverProcess()), None
    # The testbed starts the clock once every daemon has loaded, however long that takes.
    print(json.dumps({"event": "loaded"}), flush=True)
    setting = json.loads(sys.stdin.readline())
    clock = FastClock(setting["origin"], setting["speed"])

    def wall_s() -> float:
        now = clock.current_time()
        return float(setting["wall_s"] + now + sum(by for at, by in setting["steps"] if at <= now))

    return Host(wall_s, clock.current_time, "testbed", open_udp, SolverProcess()), clock


def _uptime_s() -> float:
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _boot_id() -> str:
    path = Path("/proc/sys/kernel/random/boot_id")
    # Where it cannot be known, every start counts as a reboot, which is the safe side.
    return path.read_text().strip() if path.exists() else os.urandom(16).hex()
