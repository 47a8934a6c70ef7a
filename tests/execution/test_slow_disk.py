"""What happens while the disk is busy, on the real daemon code."""

import hashlib

import pytest
import trio

from benchmarks.slow_disk import slow_disk
from mosaicd.consensus.world import Job
from mosaicd.dispatch.stimuli import Cancelled
from mosaicd.execution.labels import SERVICE, Label, pack_head
from tests.support import events
from tests.testbed.support import play_pair


def play_slowly(pipeline, observer=None, *, seed=1, cycles=1):
    with slow_disk(seed):
        return play_pair(pipeline, observer, cycles=cycles)


def test_a_run_that_is_stopped_while_its_product_is_synced_merely_fails(monkeypatch):
    async def just_in_time(call):
        await trio.sleep(1.999)
        call.output.write_text("x")

    monkeypatch.setattr("mosaicd.execution.runners.simulate", just_in_time)
    task = {"runs_on": "any", "time": "1s", "timeout": "2s", "product": "1kB"}
    trace = play_slowly({"required": True, "tasks": {"x": task}}, cycles=2)
    assert events(trace, "task_failed", task="x", cycle=0)
    assert events(trace, "cycle_ended", agent="rover1", cycle=1)


def test_a_pinned_task_that_is_cancelled_while_its_mark_is_synced_does_not_start():
    async def observer(crew, base, rover):
        job = await crew.submit("rover1", "extra", {"input": b"a"})
        await trio.sleep(0.0005)
        rover.driver.inbox.put(Cancelled(Job.parse(job), "it was cancelled"))

    trace = play_slowly({"input": "1kB", "tasks": {"x": {"needs": "input"}}}, observer)
    assert events(trace, "task_cancelled", task="x")
    assert not events(trace, "task_started", task="x")


@pytest.mark.parametrize("seed", range(4))
def test_two_products_from_release_0_1_0_that_come_together_are_both_kept(seed):
    job = "rover1/extra/0.77"

    async def observer(crew, base, rover):
        for task in "ab":
            data = task.encode() * 100
            label = Label(job, task, hashlib.sha256(data).digest(), len(data), 0, [task], b"")
            payload = [pack_head(label), data]
            node = rover.config.me.node
            await base.member.node.send(node, SERVICE, payload, lifetime_s=600, durable=False)

    needs = {"a": "input", "b": "input", "c": ["a", "b"]}
    tasks = {name: {"needs": need, "runs_on": "any"} for name, need in needs.items()}
    trace = play_slowly({"input": "1kB", "tasks": tasks}, observer, seed=seed)
    assert events(trace, "job_done", job=job)
