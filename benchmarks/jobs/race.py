"""The same jobs on board, through Dask and through mosaicd. It needs the `bench` extra."""

import contextlib
import os
import random
import signal
import statistics
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import distributed

from benchmarks.jobs import rig, work
from mosaicd.testbed.processes import free_ports
from tests.support import BIN, ROOT, daemon

BASE_S = 0.2
INPUT_BYTES = 100_000
PATIENCE_S = work.ROVER_SLOWDOWN * BASE_S  # after which a Dask user would work on board
STREAM_GAP_S = 1.25
STREAM_JOBS = 24
WARM_UP_JOBS = 8


class System(NamedTuple):
    solve: Callable[[bytes], bytes]
    solve_tiny: Callable[[bytes], bytes]  # for mosaicd, a pipeline of their own
    base_pids: list[int]


@contextlib.contextmanager
def on_board(scratch):
    with ThreadPoolExecutor(1) as board:

        def solve(data):
            return board.submit(work.digest, data, "rover1").result()

        yield System(solve, solve, [])


@contextlib.contextmanager
def with_mosaicd(scratch):
    folders = rig.make(scratch)
    with daemon(folders["base"]) as base, daemon(folders["rover1"]):
        robot = rig.in_reach(folders["rover1"])
        solve = partial(rig.crunch, robot)
        yield System(solve, partial(solve, pipeline="tiny"), [base.pid])


@contextlib.contextmanager
def dask_process(*words):
    command = [BIN / "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as process:
        try:
            yield process.pid
        finally:
            process.kill()


@contextlib.contextmanager
def with_dask(scratch):
    (port,) = free_ports(1)
    address = f"tcp://127.0.0.1:{port}"
    unlisted = ("--dashboard-address", "127.0.0.1:0")
    with (
        dask_process("scheduler", "--port", str(port), *unlisted) as scheduler,
        dask_process("worker", address, "--nthreads", "4", "--no-nanny", *unlisted) as worker,
        distributed.Client(address, timeout=60) as client,
        ThreadPoolExecutor(1) as board,
    ):
        client.wait_for_workers(1)

        def solve(data):
            future = client.submit(work.digest, data, "base", pure=False)
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=PATIENCE_S)
            fallback = board.submit(work.digest, data, "rover1")
            while not (future.done() or fallback.done()):
                time.sleep(0.005)
            fallback.cancel()
            return future.result() if future.done() else fallback.result()

        yield System(solve, solve, [scheduler, worker])


def send(pids, number):
    for pid in pids:
        os.kill(pid, number)


def stream(solve, jobs, frozen):
    """The processes `frozen` stand still for the middle third, as if out of reach."""
    with ThreadPoolExecutor(len(jobs)) as pool:
        runs = []
        for number, data in enumerate(jobs):
            if number == len(jobs) // 3:
                send(frozen, signal.SIGSTOP)
            elif number == 2 * len(jobs) // 3:
                send(frozen, signal.SIGCONT)
            runs.append(pool.submit(rig.timed, solve, data))
            time.sleep(STREAM_GAP_S)
        return [run.result() for run in runs]


def jobs_per_s(solve, jobs, clients):
    began = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(partial(rig.timed, solve), jobs))
    return len(jobs) / (time.perf_counter() - began)


def measure(system, chance):
    solve, solve_tiny, base_pids = system

    def jobs(count, base_s=BASE_S, size=INPUT_BYTES):
        return [rig.job(chance, base_s, size) for _ in range(count)]

    jobs_per_s(solve, jobs(WARM_UP_JOBS), 4)
    single_s = statistics.median(rig.timed(solve, data) for data in jobs(10))
    backlog = jobs_per_s(solve, jobs(100 if base_pids else 10), 100)
    outage_s = stream(solve, jobs(STREAM_JOBS), base_pids)
    tiny = jobs_per_s(solve_tiny, jobs(1000, 0, 1000), 16)
    p95_s = statistics.quantiles(outage_s, n=20, method="inclusive")[-1]
    return f"{single_s:9.3f} s {backlog:7.1f}/s {p95_s:10.2f} s {tiny:7.0f}/s"


def run(scratch, seed):
    print("           one job   backlog   outage p95      tiny")
    for name, opened in {"on board": on_board, "Dask": with_dask, "mosaicd": with_mosaicd}.items():
        with opened(scratch) as system:
            print(f"{name:8}{measure(system, random.Random(seed))}", flush=True)
