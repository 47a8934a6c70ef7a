"""Each invariant is tripped by a daemon that has been broken on purpose."""

import dataclasses

import pytest
import trio

from mosaicd.consensus import agreement, problem
from mosaicd.daemon.cycle import Cycle
from mosaicd.execution import tasks
from mosaicd.execution.executor import Executor
from mosaicd.execution.jobs import Jobs
from mosaicd.execution.ledger import Ledger
from mosaicd.execution.products import Products
from mosaicd.planning import Cost
from tests.testbed.support import at, play


def tripped(report):
    return {text.split(":")[0] for text in report["summary"]["violations"]}


def test_a_pinned_task_run_twice(monkeypatch):
    run = tasks.Tasks.run

    async def twice(self, step, *rest):
        if step.task == "drive":
            await run(self, step, *rest)
        return await run(self, step, *rest)

    monkeypatch.setattr(tasks.Tasks, "run", twice)
    assert tripped(play(cycles=1)[1]) == {"pinned"}


def test_a_pinned_task_run_elsewhere(monkeypatch):
    costs = problem._costs

    def anywhere(fleet, world, agents, job, spec):
        return (
            {"base": Cost(0.1)} if spec.name == "image" else costs(fleet, world, agents, job, spec)
        )

    monkeypatch.setattr(problem, "_costs", anywhere)
    assert "pinned" in tripped(play(cycles=1)[1])


def test_a_task_given_the_wrong_bytes(monkeypatch):
    add_part = Products.add_part

    async def garble(self, job, task, *rest):
        await add_part(self, job, task, *rest)
        self.path(job, task).chmod(0o600)
        self.path(job, task).write_bytes(b"other bytes")
        self._ledger.jobs[job].products[task].digest = await tasks.digest_of(self.path(job, task))

    monkeypatch.setattr(Products, "add_part", garble)
    assert "inputs" in tripped(play(cycles=1)[1])


@pytest.mark.parametrize("broken", [False, True])
def test_a_task_run_after_its_expiry(monkeypatch, broken):
    if broken:
        monkeypatch.setattr(Ledger, "life_s", lambda self, job: 1000)
    alone = at(0, "partition", agents=["rover1"], for_="80s")
    _, report = play(alone, fleet={"pipelines": {"science": {"expiry": "45s"}}})
    assert tripped(report) == ({"expiry"} if broken else set())


@pytest.mark.parametrize("broken", [False, True])
def test_an_acknowledged_product_thrown_away(monkeypatch, broken):
    def forgetful(self, handed, restarted):
        for job, state in self._ledger.jobs.items():
            self._products.drop(job, state.products)

    if broken:
        monkeypatch.setattr(Jobs, "settle", forgetful)
    sick = [
        at(0, "overrun_task", agent=agent, task="analyze") for agent in ("base", "rover2", "rover3")
    ]
    assert tripped(play(*sick, cycles=2)[1]) == ({"custody"} if broken else set())


def test_two_things_at_once(monkeypatch):
    async def all_at_once(self):
        async with trio.open_nursery() as nursery:
            for step in [step for step in self._planned if step.kind == "run"]:
                nursery.start_soon(self._perform, dataclasses.replace(step))

    monkeypatch.setattr(Executor, "run", all_at_once)
    assert "one_at_a_time" in tripped(play(cycles=1)[1])


def test_sending_to_an_agent_that_is_not_listening(monkeypatch):
    async def never_mind(self, step):
        return True

    wait_for_turn = Executor._wait_for_turn

    async def hasty(self, step):
        return step.kind == "send" or await wait_for_turn(self, step)

    monkeypatch.setattr(Executor, "_receiver_listens", never_mind)
    monkeypatch.setattr(Executor, "_wait_for_turn", hasty)
    assert "one_at_a_time" in tripped(play(cycles=1)[1])


@pytest.mark.parametrize("broken", [False, True])
def test_an_agent_that_keeps_trusting_a_failing_helper(monkeypatch, broken):
    begin = Cycle.__init__
    if broken:
        monkeypatch.setattr(Cycle, "__init__", lambda *a, wary: begin(*a, wary=False))
    _, report = play(at(0, "overrun_task", agent="base", task="plan_path"), cycles=2)
    assert tripped(report) == ({"progress"} if broken else set())


def test_agents_that_keep_their_own_plans(monkeypatch):
    monkeypatch.setattr(agreement.Agreement, "_collect", lambda *arguments: None)
    _, report = play(cycles=1, fleet={"planner": {"search": "portfolio"}})
    assert tripped(report) == {"convergence"}
