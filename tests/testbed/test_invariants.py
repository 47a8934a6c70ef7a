"""Each invariant is tripped by a daemon that has been broken on purpose."""

import pytest

from mosaicd.consensus import agreement, problem
from mosaicd.daemon.recorder import Recorder
from mosaicd.dispatch.blame import Blame
from mosaicd.dispatch.planned.follower import Follower
from mosaicd.dispatch.submitted.owner import OwnJobs
from mosaicd.execution.carried import CarriedJobs
from mosaicd.execution.desk import JobDesk
from mosaicd.execution.driver import Driver
from mosaicd.execution.files import digest_of, discard
from mosaicd.execution.ledger import Ledger
from mosaicd.execution.products import ProductStore
from mosaicd.execution.runs import TaskRunner
from mosaicd.planning import Cost
from mosaicd.testbed import invariants
from tests.support import events
from tests.testbed.support import at, play


def tripped(report):
    return {text.split(":")[0] for text in report["summary"]["violations"]}


def test_a_pinned_task_run_twice(monkeypatch):
    perform = TaskRunner._perform

    async def twice(self, active):
        if active.order.task == "drive":
            await perform(self, active)
            discard(active.folder)
        return await perform(self, active)

    monkeypatch.setattr(TaskRunner, "_perform", twice)
    assert tripped(play(cycles=1)[1]) == {"pinned"}


def test_a_pinned_task_run_elsewhere(monkeypatch):
    costs = problem._costs

    def anywhere(fleet, boards, job, spec):
        return {"base": Cost(0.1)} if spec.name == "image" else costs(fleet, boards, job, spec)

    monkeypatch.setattr(problem, "_costs", anywhere)
    assert "pinned" in tripped(play(cycles=1)[1])


def test_a_product_whose_maker_died_before_saying_so_must_still_be_right():
    trace, _ = play(cycles=1)
    (done,) = events(trace, "task_done", task="image", owner="rover1")
    trace.events.remove(done)
    assert list(invariants.inputs(trace)) == []
    for started in events(trace, "task_started", task="localize", owner="rover1"):
        started["inputs"] = {"image": "00"}
    assert list(invariants.inputs(trace))


def test_a_task_given_the_wrong_bytes(monkeypatch):
    add_part = ProductStore.add_part

    async def garble(self, job, task, *rest):
        await add_part(self, job, task, *rest)
        self.path(job, task).chmod(0o600)
        self.path(job, task).write_bytes(b"other bytes")
        self._ledger.jobs[job].products[task].digest = (await digest_of(self.path(job, task))).hex()

    monkeypatch.setattr(ProductStore, "add_part", garble)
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
        monkeypatch.setattr(CarriedJobs, "settle", forgetful)
    sick = [
        at(0, "overrun_task", agent=agent, task="analyze") for agent in ("base", "rover2", "rover3")
    ]
    assert tripped(play(*sick, cycles=2)[1]) == ({"custody"} if broken else set())


def test_two_things_at_once(monkeypatch):
    monkeypatch.setattr(Follower, "_making_way", lambda self, entry, expected: [])
    assert "one_at_a_time" in tripped(play(cycles=1)[1])


def test_sending_to_an_agent_that_is_not_listening(monkeypatch):
    is_ready = Follower._partner_is_ready

    def hasty(self, entry):
        return entry.step.kind == "send" or is_ready(self, entry)

    monkeypatch.setattr(Follower, "_partner_is_ready", hasty)
    monkeypatch.setattr(Follower, "_partner_is_with", lambda self, entry: True)
    assert "one_at_a_time" in tripped(play(cycles=1)[1])


@pytest.mark.parametrize("broken", [False, True])
def test_an_agent_that_keeps_trusting_a_failing_helper(monkeypatch, broken):
    if broken:
        never = property(lambda self: False, lambda self, value: None)
        monkeypatch.setattr(Driver, "missed_required", never, raising=False)
        monkeypatch.setattr(Blame, "_avoid", lambda *arguments: None)
        monkeypatch.setattr(Recorder, "note_disturbance", lambda self: None)
    _, report = play(at(0, "overrun_task", agent="base", task="plan_path"), cycles=2)
    assert tripped(report) == ({"progress"} if broken else set())


def test_agents_that_keep_their_own_plans(monkeypatch):
    monkeypatch.setattr(agreement.Agreement, "_collect", lambda *arguments: None)
    _, report = play(cycles=1, fleet={"planner": {"search": "portfolio"}})
    assert tripped(report) == {"convergence"}


@pytest.mark.parametrize("fault", ["never ends", "ends twice", "wrong result"])
def test_a_job_that_does_not_end_once_and_rightly(monkeypatch, fault):
    emit = JobDesk._emit

    def twice(self, ending):
        emit(self, ending)
        emit(self, ending)

    succeed = OwnJobs.succeed

    def with_its_input(self, job, task, agent, product):
        succeed(self, job, task, agent, job.blobs["input"])

    if fault == "wrong result":
        monkeypatch.setattr(OwnJobs, "succeed", with_its_input)
    else:
        monkeypatch.setattr(JobDesk, "_emit", twice if fault == "ends twice" else lambda *a: None)
    streams = [{"pipeline": "detect", "count": 1}]
    fleet = {"pipelines": {"detect": {"expiry": "5s"}}}
    assert "endings" in tripped(play(name="yard", streams=streams, fleet=fleet, cycles=2)[1])
