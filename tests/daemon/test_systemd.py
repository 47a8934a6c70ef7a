import os
import re
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest
import trio

from benchmarks.network import graph
from mosaicd.consensus.problem import build_problem
from mosaicd.daemon.config import load_config
from mosaicd.daemon.cycle import Cycle
from mosaicd.daemon.host import Host
from mosaicd.daemon.notify import feed_watchdog
from mosaicd.daemon.question import PlanQuestion
from mosaicd.daemon.service import Service
from mosaicd.daemon.solver import Solve, SolverProcess
from mosaicd.daemon.status import headline
from mosaicd.planning import check
from tests.support import BIN, PATIENCE_S, ctl, daemon, make_fleet, puffer, world_of
from transports.sockets.medium import Medium
from transports.sockets.memory import MemoryNetwork


@pytest.fixture
def manager(tmp_path_factory):
    """The socket on which systemd would listen."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.bind(f"\0mosaicd-test-{os.urandom(8).hex()}")
        sock.settimeout(PATIENCE_S)
        yield sock


def notify_env(manager, watchdog_s):
    name = manager.getsockname()[1:].decode()
    return {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": str(round(watchdog_s * 1e6))}


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_unit_is_valid_and_hardened(tmp_path):
    assert ctl("systemd", tmp_path).returncode == 0
    unit = tmp_path / "mosaicd.service"

    def analyze(*words):
        return subprocess.run(["systemd-analyze", *words], capture_output=True, text=True)

    verified = analyze(
        "verify", "--recursive-errors=no", unit, tmp_path / "mosaicd-dashboard.service"
    )
    assert (verified.returncode, verified.stderr) == (0, "")
    rated = analyze("security", "--offline=true", unit).stdout
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", rated)[1]) <= 3.0
    barred = "PrivateDevices|ProtectClock|ProtectKernelTunables|MemoryDenyWriteExecute"
    assert not re.search(f"^({barred})", unit.read_text(), re.M)


@pytest.mark.realtime
def test_systemd_hears_ready_watchdog_status_and_stopping(tmp_path, manager):
    def hear(start):
        while not any(line.startswith(start) for line in manager.recv(4096).decode().split("\n")):
            pass

    folder = make_fleet(tmp_path)["base"]
    for name in ("STATE", "CREDENTIALS"):
        (tmp_path / name / "mosaicd").mkdir(parents=True)
    (folder / "agent.key").rename(tmp_path / "CREDENTIALS/mosaicd/agent.key")
    (folder / "agent.toml").write_text(
        'socket = "control.sock"\n' + (folder / "agent.toml").read_text()
    )
    folders = {
        f"{name}_DIRECTORY": str(tmp_path / name / "mosaicd") for name in ("STATE", "CREDENTIALS")
    }
    with daemon(folder, notify_env(manager, 3) | folders) as process:
        for start in ("READY=1", "WATCHDOG=1", "STATUS=cycle"):
            hear(start)
        process.terminate()
        hear("STOPPING=1")
        assert process.wait(PATIENCE_S) == 0
    assert (tmp_path / "STATE/mosaicd/ledger.db").exists()
    assert "stopping" in (folder / "log").read_text()


async def test_the_pings_stop_when_the_cycle_is_stuck(
    tmp_path, manager, monkeypatch, autojump_clock, nursery
):
    class Idle:
        async def run(self):
            await trio.sleep_forever()

        async def solve(self, solve):
            pass

    async def open_socket(host, port):
        return MemoryNetwork(Medium(0)).socket(1)

    async def pings_in(seconds):
        count = 0
        for _ in range(seconds):
            await trio.sleep(1)
            with pytest.raises(BlockingIOError):
                while True:
                    count += manager.recv(4096) == b"WATCHDOG=1"
        return count

    for name, value in notify_env(manager, 3).items():
        monkeypatch.setenv(name, value)
    manager.setblocking(False)
    host = Host(trio.current_time, trio.current_time, "boot", open_socket, Idle(), durable=False)
    service = Service(load_config(make_fleet(tmp_path)["base"] / "agent.toml"), host)
    await nursery.start(service.run)
    nursery.start_soon(feed_watchdog, service.member.advancing)
    headlines = []
    service.events.listeners.append(lambda event: headlines.append(headline(service)))
    assert await pings_in(30) >= 30
    assert headlines and "the cycle is stuck" not in headlines
    monkeypatch.setattr(Cycle, "_solve", lambda *arguments: trio.sleep_forever())
    await pings_in(8)
    assert await pings_in(30) == 0


def test_the_journal_gets_a_mistake_in_a_file_as_an_error(tmp_path):
    with (tmp_path / "journal").open("w") as journal:
        facts = os.fstat(journal.fileno())
        env = os.environ | {"JOURNAL_STREAM": f"{facts.st_dev}:{facts.st_ino}"}
        subprocess.run([BIN / "mosaicd", "--config", tmp_path], stderr=journal, env=env)
    assert (tmp_path / "journal").read_text().startswith("<3>mosaicd: ")


def children_of(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return [int(child) for task in tasks for child in (task / "children").read_text().split()]


def solver_pids():
    pids = [pid for guard in children_of(os.getpid()) for pid in children_of(guard)]
    return [pid for pid in pids if b"solver_child" in Path(f"/proc/{pid}/cmdline").read_bytes()]


@pytest.mark.skipif(not Path("/proc/thread-self/children").exists(), reason="needs Linux's /proc")
@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
async def test_a_solver_that_crashes_or_hangs_is_replaced_and_its_best_plan_kept(nursery, fate):
    fleet, solver = puffer(12), SolverProcess()
    problem = build_problem(fleet, world_of(fleet, graph("random", 13), science=range(1, 7)))
    nursery.start_soon(solver.run)
    endless = Solve(PlanQuestion(problem, 1000, 0))
    with trio.fail_after(PATIENCE_S):
        async with trio.open_nursery() as waiting:
            waiting.start_soon(solver.solve, endless)
            while endless.answer.schedule is None:
                await trio.sleep(0.01)
            (victim,) = solver_pids()
            os.kill(victim, fate)
            if fate == signal.SIGSTOP:
                waiting.cancel_scope.cancel()  # as the end of the plan phase does
        assert check(problem, endless.answer.schedule) == []
        assert ("signal 9" in endless.answer.failure) == (fate == signal.SIGKILL)
        await solver.solve(quick := Solve(PlanQuestion(problem, 0.01, 0)))
    assert quick.answer.schedule and not quick.answer.failure
    assert solver_pids() != [victim]


@pytest.mark.skipif(not Path("/proc/thread-self/children").exists(), reason="needs Linux's /proc")
async def test_a_solver_that_loads_for_longer_than_a_plan_phase_is_left_to_finish(
    nursery, tmp_path, monkeypatch
):
    gate = tmp_path / "gate"
    slow_start = f"import os, time\nwhile not os.path.exists({str(gate)!r}): time.sleep(0.01)"
    (tmp_path / "sitecustomize.py").write_text(slow_start)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    fleet = puffer()
    question = PlanQuestion(build_problem(fleet, world_of(fleet, graph("random", 5))), 0.01, 0)
    solver = SolverProcess()
    nursery.start_soon(solver.run)
    with trio.fail_after(PATIENCE_S):
        while not (loading := solver_pids()):
            await trio.sleep(0.01)
        with trio.move_on_after(0.01):
            await solver.solve(Solve(question))
        gate.touch()
        await solver.solve(later := Solve(question))
    assert later.answer.schedule
    assert solver_pids() == loading
