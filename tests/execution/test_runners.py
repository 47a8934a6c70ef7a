import os
from dataclasses import replace
from pathlib import Path

import pytest
import trio
import trio.testing

from mosaicd.consensus.world import Job
from mosaicd.events import JobDone, PeerFound, PeerLost
from mosaicd.execution.event_bus import EventBus
from mosaicd.execution.hooks import Hooks
from mosaicd.execution.processes import MAX_LOG_BYTES
from mosaicd.execution.runners import Call, Programs, RunFailed
from mosaicd.execution.workers import Pool
from mosaicd.fleet.agent_file import parse_agent_file
from tests.support import PATIENCE_S, alive, puffer

FUNCTIONS = """
import os, time
def work(inputs, output):
    word = inputs["first"].read_text()
    print("working on", word)
    if word == "raise": raise ValueError("no good" + os.fsdecode(b"\\xe9"))
    if word == "crash": os._exit(3)
    if word == "hang": output.write_text(str(os.getpid())); time.sleep(999)
    output.write_text(str(os.getpid()))
"""


def agent_file(folder, **values):
    return parse_agent_file({"name": "rover1", **values}, folder / "agent.toml")


def programs_for(folder, nursery, program, **values):
    file = agent_file(folder, tasks={"localize": program}, **values)
    return Programs(file, puffer(), nursery)


def call(folder, word="x"):
    (folder / "in; $(file)").write_text(word)
    (folder / "out").unlink(missing_ok=True)
    return Call(
        "a",
        Job("b", "p", 1, 0),
        "localize",
        {"first": folder / "in; $(file)"},
        folder / "out",
        1,
        0,
    )


async def until(condition):
    with trio.fail_after(PATIENCE_S):
        while not condition():
            await trio.sleep(0.01)


def written(path):
    return lambda: path.exists() and path.read_text()


async def test_a_command_gets_its_files_without_a_shell(tmp_path, nursery):
    programs = programs_for(tmp_path, nursery, {"command": ["cp", "{input:first}", "{output}"]})
    await programs(call(tmp_path, "payload"))
    assert (tmp_path / "out").read_text() == "payload"


async def test_systemd_variables_stay_out_of_a_task(tmp_path, nursery, monkeypatch):
    private = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "CREDENTIALS_DIRECTORY")
    for name in private:
        monkeypatch.setenv(name, "secret")
    asked = call(tmp_path)
    await programs_for(tmp_path, nursery, {"command": ["env"]})(asked)
    assert b"MOSAIC_OWNER=b\n" in asked.log and b"MOSAIC_JOB=b/p/1.0\n" in asked.log
    assert not any(name.encode() in asked.log for name in private)


@pytest.mark.parametrize(
    ("command", "reason", "tail"),
    [
        (["sh", "-c", "seq 100000; exit 4"], "exit code 4", b"100000\n"),
        (["sh", "-c", "kill -SEGV $$"], "signal 11", b""),
        (["no-such-program"], "exit code 127", b"No such file or directory\n"),
    ],
)
async def test_a_failure_is_described_and_its_output_bounded(
    tmp_path, nursery, command, reason, tail
):
    asked = call(tmp_path)
    with pytest.raises(RunFailed, match=reason):
        await programs_for(tmp_path, nursery, {"command": command})(asked)
    assert asked.log.endswith(tail) and len(asked.log) <= MAX_LOG_BYTES


@pytest.mark.parametrize("ending", ["wait", "exit 0"])
async def test_a_task_takes_its_children_with_it(tmp_path, nursery, ending):
    command = ["sh", "-c", f"sleep 999 & echo $! > child; {ending}"]
    programs = programs_for(tmp_path, nursery, {"command": command})
    async with trio.open_nursery() as running:
        running.start_soon(programs, call(tmp_path))
        await until(written(tmp_path / "child"))
        if ending == "wait":
            running.cancel_scope.cancel()
    await until(lambda: not alive(int((tmp_path / "child").read_text())))


async def test_a_worker_stays_warm_and_is_replaced_only_when_it_must_be(tmp_path, nursery):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    programs = programs_for(tmp_path, nursery, {"function": "mine:work"})

    async def worker_pid():
        await programs(call(tmp_path))
        return int((tmp_path / "out").read_text())

    first, raising = await worker_pid(), call(tmp_path, "raise")
    with pytest.raises(RunFailed, match=r"ValueError: no good\?"):
        await programs(raising)
    assert b"working on raise" in raising.log and b"Traceback" in raising.log
    assert await worker_pid() == first != os.getpid()

    with pytest.raises(RunFailed, match="exit code 3"):
        await programs(call(tmp_path, "crash"))
    second = await worker_pid()
    async with trio.open_nursery() as running:
        running.start_soon(programs, call(tmp_path, "hang"))
        await until(written(tmp_path / "out"))
        running.cancel_scope.cancel()
    assert len({first, second, await worker_pid()}) == 3
    assert not alive(second)


async def test_a_hook_that_hangs_or_fails_holds_up_nothing(tmp_path, nursery):
    hooks = {
        "peer_lost": ["sleep", "999"],
        "job_done": ["false"],
        "peer_found": ["sh", "-c", "cat > seen"],
    }
    file = agent_file(tmp_path, hooks=hooks | {"timeout": "1h"})
    events = EventBus("a", lambda: 0)
    seen = []
    events.listeners += [Hooks(lambda: file, events, nursery).notice, lambda n: seen.append(n.row)]
    for _ in range(40):
        events.emit(PeerLost("x"))
    events.emit(JobDone("a/b/1.1", "a", 1, ""))
    events.emit(PeerFound("y"))
    await until(written(tmp_path / "seen"))
    await until(lambda: any(event.get("reason") == "exit code 1" for event in seen))
    assert '"peer": "y"' in (tmp_path / "seen").read_text()
    assert any(event.get("reason") == "too many events are waiting" for event in seen)


async def test_a_worker_that_cannot_start_fails_its_task_and_nothing_more(tmp_path, nursery):
    folder = tmp_path / "later"
    programs = programs_for(folder, nursery, {"function": "mine:work"})
    await trio.testing.wait_all_tasks_blocked(0.5)
    with pytest.raises(RunFailed, match="exit code 127"):
        await programs(asked := call(tmp_path))
    assert b"No such file or directory" in asked.log


@pytest.mark.parametrize("escape", ["setsid", "timeout 999"])
@pytest.mark.parametrize("ending", ["wait", "exit 0"])
async def test_children_that_leave_the_group_end_with_their_task(tmp_path, nursery, escape, ending):
    child = "sh -c 'echo $$ > child; exec sleep 999'"
    script = f"{escape} {child} & until [ -s child ]; do sleep 0.01; done; {ending}"
    programs = programs_for(tmp_path, nursery, {"command": ["sh", "-c", script]})
    async with trio.open_nursery() as running:
        running.start_soon(programs, call(tmp_path))
        await until(written(tmp_path / "child"))
        if ending == "wait":
            running.cancel_scope.cancel()
    await until(lambda: not alive(int((tmp_path / "child").read_text())))


async def test_a_task_is_asked_to_stop_before_it_is_killed(tmp_path, nursery):
    script = "trap 'echo off > motors' TERM; echo $$ > pid; while :; do sleep 0.01; done"
    programs = programs_for(tmp_path, nursery, {"command": ["sh", "-c", script]}, stop_grace="2s")
    async with trio.open_nursery() as running:
        running.start_soon(programs, call(tmp_path))
        await until(written(tmp_path / "pid"))
        running.cancel_scope.cancel()
    await until(written(tmp_path / "motors"))
    await until(lambda: not alive(int((tmp_path / "pid").read_text())))


async def test_the_kernel_would_pick_a_task_before_the_daemon(tmp_path, nursery):
    asked = call(tmp_path)
    await programs_for(tmp_path, nursery, {"command": ["cat", "/proc/self/oom_score_adj"]})(asked)
    assert int(asked.log) >= 500


async def test_a_paused_task_stands_still_and_goes_on(tmp_path, nursery):
    script = "setsid sh -c 'echo $$ > pid; until [ -e go ]; do sleep 0.01; done' & wait"
    programs = programs_for(tmp_path, nursery, {"command": ["sh", "-c", script]})
    asked = call(tmp_path)
    async with trio.open_nursery() as running:
        running.start_soon(programs, asked)
        await until(written(tmp_path / "pid"))
        status = Path("/proc", (tmp_path / "pid").read_text().strip(), "status")
        asked.brake.set_paused(True)
        await until(lambda: "stopped" in status.read_text() or "disk sleep" in status.read_text())
        (tmp_path / "go").touch()
        asked.brake.set_paused(False)


async def test_parameters_stay_data(tmp_path, nursery):
    words = ["sh", "-c", 'printf "%s|%s" "$0" "$MOSAIC_PARAM_THE_LABEL"', "{param:the-label}"]
    value = "-é $(touch x) '{output}' {param:the-label}"
    asked = replace(call(tmp_path), parameters={"the-label": value})
    await programs_for(tmp_path, nursery, {"command": words})(asked)
    assert asked.log.decode() == f"{value}|{value}"
    assert not (tmp_path / "x").exists()


async def test_a_function_may_print_anything_in_an_ascii_locale(tmp_path, nursery, monkeypatch):
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    source = "def work(inputs, output, parameters):\n    print(parameters['word'])\n"
    (tmp_path / "mine.py").write_text(source)
    asked = replace(call(tmp_path), parameters={"word": "grüß"})
    await programs_for(tmp_path, nursery, {"function": "mine:work"})(asked)
    assert asked.log.decode() == "grüß\n"


async def test_only_a_run_that_waits_for_an_import_says_so(tmp_path, nursery):
    (tmp_path / "mine.py").write_text("def work(inputs, output):\n    pass\n")
    programs = programs_for(tmp_path, nursery, {"function": "mine:work"})
    loads = []
    for _ in range(3):
        await programs(replace(call(tmp_path), on_loading=loads.append))
    assert loads == [True, False]


SLOW_IMPORT = """
import os, pathlib, time
with open("imports", "a") as imports:
    imports.write("x")
while not pathlib.Path("gate").exists():
    time.sleep(0.01)
def work(inputs, output):
    output.write_text("done")
"""


@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.parametrize(("max_load_s", "imports"), [(600, "x"), (0, "xx")])
async def test_a_slow_import_outlasts_a_run_that_is_stopped(
    tmp_path, nursery, monkeypatch, paused, max_load_s, imports
):
    monkeypatch.setattr("mosaicd.execution.workers.MAX_LOAD_S", max_load_s)
    (tmp_path / "mine.py").write_text(SLOW_IMPORT)
    programs = programs_for(tmp_path, nursery, {"function": "mine:work"})
    await until(written(tmp_path / "imports"))
    stopped = call(tmp_path)
    stopped.brake.set_paused(paused)
    async with trio.open_nursery() as running:
        running.start_soon(programs, stopped)
        await trio.testing.wait_all_tasks_blocked()
        running.cancel_scope.cancel()
    (tmp_path / "gate").touch()
    with trio.fail_after(PATIENCE_S):
        await programs(call(tmp_path))
    assert (tmp_path / "out").read_text() == "done"
    assert (tmp_path / "imports").read_text() == imports


@pytest.mark.parametrize("turns", range(1, 8))
async def test_a_run_stopped_while_its_worker_starts_leaves_the_pool_warm(tmp_path, nursery, turns):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    pool = Pool(nursery, tmp_path, "mine:work", 1, 0)
    paused = await pool.take()
    async with trio.open_nursery() as taking:
        taking.start_soon(take_and_give_back, pool)
        for _ in range(turns):
            await trio.lowlevel.checkpoint()
        taking.cancel_scope.cancel()
    pool.give_back(paused)
    assert await take_and_give_back(pool) is await take_and_give_back(pool)


async def take_and_give_back(pool):
    worker = await pool.take()
    pool.give_back(worker)
    return worker


UNUSUAL = """
import functools, os, sys, time
def plain(inputs, output, parameters=None):
    output.write_text(parameters["word"] + str(os.path.exists("mine.py")))
    os.chdir("/")
class Model:
    def __call__(self, inputs, output, parameters=None):
        plain(inputs, output, parameters)
async def awaited(inputs, output, parameters):
    plain(inputs, output, parameters)
def exits(inputs, output, parameters):
    plain(inputs, output, parameters)
    sys.exit(0)
def forks(inputs, output, parameters):
    if not os.fork():
        sys.exit(0)
    os.wait()
    time.sleep(0.05)
    plain(inputs, output, parameters)
def gives_up(inputs, output):
    sys.exit("bad input")
instance, method, curried = Model(), Model().__call__, functools.partial(plain)
"""


@pytest.mark.parametrize("name", ["instance", "method", "curried", "awaited", "exits", "forks"])
async def test_any_callable_gets_its_parameters_and_its_folder(tmp_path, nursery, name):
    (tmp_path / "mine.py").write_text(UNUSUAL)
    programs = programs_for(tmp_path, nursery, {"function": f"mine:{name}"})
    for word in ("one", "two"):
        await programs(replace(call(tmp_path), parameters={"word": word}))
        assert (tmp_path / "out").read_text() == f"{word}True"


async def test_a_function_that_exits_with_a_message_has_failed(tmp_path, nursery):
    (tmp_path / "mine.py").write_text(UNUSUAL)
    with pytest.raises(RunFailed, match="it exited with bad input"):
        await programs_for(tmp_path, nursery, {"function": "mine:gives_up"})(call(tmp_path))


async def test_calls_beside_a_paused_run_share_one_warm_worker(tmp_path, nursery):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    pool = Pool(nursery, tmp_path, "mine:work", 1, 0)
    await pool.take()
    assert await take_and_give_back(pool) is await take_and_give_back(pool)
