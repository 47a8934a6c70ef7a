import os

import pytest
import trio
import trio.testing

from mosaicd.consensus.world import Job
from mosaicd.execution.events import Events
from mosaicd.execution.hooks import Hooks
from mosaicd.execution.processes import MAX_LOG_BYTES
from mosaicd.execution.runners import Call, Programs, TaskFailed
from mosaicd.fleet.agent_file import parse_agent_file
from tests.support import PATIENCE_S, alive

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
    return parse_agent_file({"name": "a", **values}, folder / "agent.toml")


def call(folder, word="x"):
    (folder / "in; $(file)").write_text(word)
    (folder / "out").unlink(missing_ok=True)
    return Call(
        "a", Job("b", "p", 1, 0), "t", {"first": folder / "in; $(file)"}, folder / "out", 1, 0
    )


async def until(condition):
    with trio.fail_after(PATIENCE_S):
        while not condition():
            await trio.sleep(0.01)


def written(path):
    return lambda: path.exists() and path.read_text()


async def test_a_command_gets_its_files_without_a_shell(tmp_path, nursery):
    programs = Programs(
        agent_file(tmp_path, tasks={"t": {"command": ["cp", "{input:first}", "{output}"]}}), nursery
    )
    await programs(call(tmp_path, "payload"))
    assert (tmp_path / "out").read_text() == "payload"


async def test_systemd_variables_stay_out_of_a_task(tmp_path, nursery, monkeypatch):
    private = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "CREDENTIALS_DIRECTORY")
    for name in private:
        monkeypatch.setenv(name, "secret")
    asked = call(tmp_path)
    await Programs(agent_file(tmp_path, tasks={"t": {"command": ["env"]}}), nursery)(asked)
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
    with pytest.raises(TaskFailed, match=reason):
        await Programs(agent_file(tmp_path, tasks={"t": {"command": command}}), nursery)(asked)
    assert asked.log.endswith(tail) and len(asked.log) <= MAX_LOG_BYTES


@pytest.mark.parametrize("ending", ["wait", "exit 0"])
async def test_a_task_takes_its_children_with_it(tmp_path, nursery, ending):
    command = ["sh", "-c", f"sleep 999 & echo $! > child; {ending}"]
    programs = Programs(agent_file(tmp_path, tasks={"t": {"command": command}}), nursery)
    async with trio.open_nursery() as running:
        running.start_soon(programs, call(tmp_path))
        await until(written(tmp_path / "child"))
        if ending == "wait":
            running.cancel_scope.cancel()
    await until(lambda: not alive(int((tmp_path / "child").read_text())))


async def test_a_worker_stays_warm_and_is_replaced_only_when_it_must_be(tmp_path, nursery):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    programs = Programs(agent_file(tmp_path, tasks={"t": {"function": "mine:work"}}), nursery)

    async def worker_pid():
        await programs(call(tmp_path))
        return int((tmp_path / "out").read_text())

    first, raising = await worker_pid(), call(tmp_path, "raise")
    with pytest.raises(TaskFailed, match=r"ValueError: no good\?"):
        await programs(raising)
    assert b"working on raise" in raising.log and b"Traceback" in raising.log
    assert await worker_pid() == first != os.getpid()

    with pytest.raises(TaskFailed, match="exit code 3"):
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
        "task_failed": ["false"],
        "peer_found": ["sh", "-c", "cat > seen"],
    }
    file, events, seen = (
        agent_file(tmp_path, hooks=hooks | {"timeout": "1h"}),
        Events("a", lambda: 0),
        [],
    )
    events.listeners += [Hooks(lambda: file, events, nursery).notice, seen.append]
    for _ in range(40):
        events.emit("peer_lost", peer="x")
    events.emit("task_failed")
    events.emit("peer_found", peer="y")
    await until(written(tmp_path / "seen"))
    await until(lambda: any(event.get("reason") == "exit code 1" for event in seen))
    assert '"peer": "y"' in (tmp_path / "seen").read_text()
    assert any(event.get("reason") == "too many events are waiting" for event in seen)


async def test_a_worker_that_cannot_start_fails_its_task_and_nothing_more(tmp_path, nursery):
    folder = tmp_path / "later"
    programs = Programs(agent_file(folder, tasks={"t": {"function": "mine:work"}}), nursery)
    await trio.testing.wait_all_tasks_blocked(0.5)
    with pytest.raises(TaskFailed, match="cannot start"):
        await programs(call(tmp_path))
