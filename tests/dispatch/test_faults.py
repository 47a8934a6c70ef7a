"""What the dispatcher does about bad helpers, bad inputs, restarts and required work."""

import math

import pytest

from mosaicd.consensus.world import Job
from mosaicd.dispatch import stimuli
from mosaicd.dispatch.planned.advice import Advice, Step
from mosaicd.dispatch.states import DONE, RUNNING, Tracked, TransitionError
from mosaicd.dispatch.values import Stamp
from mosaicd.events import HelperAvoided
from tests.dispatch.rig import Rig, blob, fleet_with, task

PINNED = {"store": {"tasks": {"put": task(runs_on="base", rover=None, base="1s")}}}
REQUIRED = {
    "watch": {"owners": "rover", "required": True, "tasks": {"look": task([], "owner", "4s")}}
}


def avoidances(rig):
    return [(e.peer, e.for_s) for _, e in rig.events if isinstance(e, HelperAvoided)]


def test_a_state_changes_only_as_the_table_allows():
    with pytest.raises(TransitionError, match="done cannot become running"):
        Tracked(state=DONE).move(RUNNING)


def test_a_silent_helper_costs_one_job_a_moment_and_is_used_again_when_it_is_back():
    rig = Rig()
    rig.finish(rig.submit())
    rig.cut = {"base"}
    took_s = []
    for _ in range(3):
        job = rig.submit()
        rig.finish(job)
        took_s.append(rig.took_s(job))
    assert took_s[0] < 1.2 and max(took_s[1:]) <= 1.03
    rig.cut = set()
    for _ in range(4):
        rig.finish(job := rig.submit())
    assert rig.places(job) == ["base"] and not avoidances(rig)


@pytest.mark.parametrize("fault", [(0.1, "no such library"), (math.inf, "")])
def test_a_broken_helper_is_avoided_for_a_doubling_time_and_then_forgiven(fault):
    rig = Rig()
    rig.behaviour = lambda agent, order: fault if agent == "base" else (1, "")
    jobs = []
    for _ in range(40):
        jobs.append(rig.submit())
        rig.run(2)
    assert {ending.ending for ending in rig.finish(*jobs)} == {"done"}
    assert max(map(rig.took_s, jobs)) < 1.7
    assert avoidances(rig)[:3] == [("base", 10), ("base", 20), ("base", 40)]
    assert sum("base" in rig.places(job) for job in jobs) <= 4
    assert [g.owner for g in rig.dispatchers["base"].adverts.grievances()] == ["rover1"]
    rig.behaviour = lambda agent, order: (1, "")
    rig.run(200)
    for _ in range(2):
        rig.finish(job := rig.submit())
    assert rig.places(job) == ["base"]


def test_two_broken_helpers_do_not_convict_an_input():
    rig = Rig()
    rig.behaviour = lambda agent, order: (1, "") if agent == "rover1" else (0.01, "broken")
    assert {e.ending for e in rig.finish(*(rig.submit() for _ in range(60)))} == {"done"}


def test_a_broken_owner_has_its_jobs_done_elsewhere():
    rig = Rig()
    rig.behaviour = lambda agent, order: (0.01, "broken") if agent == "rover1" else (1, "")
    assert {e.ending for e in rig.finish(*(rig.submit() for _ in range(60)))} == {"done"}
    assert [peer for peer, _ in avoidances(rig)] == ["rover1"]


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    ("fault", "reason", "delay_s"),
    [((0.1, "signal 11"), "signal 11", 1), ((math.inf, ""), "limit", 15)],
)
def test_poison_fails_after_a_few_tries_and_good_jobs_go_on(fault, reason, delay_s, alone):
    rig = Rig()
    rig.cut = {"base", "rover2"} if alone else set()
    poison = blob("poison")
    rig.behaviour = lambda agent, order: fault if order.inputs["input"] == poison else (1, "")
    bad = [rig.submit(data=poison) for _ in range(4)]
    good = [rig.submit() for _ in range(4)]
    assert {ending.ending for ending in rig.finish(*good)} == {"done"}
    assert max(map(rig.took_s, good)) < (4.5 if alone else 1) + delay_s
    for job, ending in zip(bad, rig.finish(*bad, within_s=2000), strict=True):
        assert ending.ending == "failed" and reason in ending.reason
        assert 2 <= len(rig.places(job)) <= 4


def test_tries_and_timeout_are_the_limits():
    rig = Rig(fleet_with({"p": {"tasks": {"x": task(base=None, tries=1, timeout="5s")}}}))
    rig.cut = {"rover2"}
    rig.behaviour = lambda agent, order: (math.inf, "")
    job = rig.submit("p")
    reason = "x failed on rover1: it ran past its limit of 5 s, which `timeout` sets"
    assert rig.finish(job)[0].reason == reason
    assert rig.places(job) == ["rover1"]


def test_a_task_far_longer_than_its_estimate_still_ends_under_a_steady_load():
    rig = Rig()
    rig.cut = {"base", "rover2"}
    large = blob("large")
    rig.behaviour = lambda agent, order: (15 if order.inputs["input"] == large else 1, "")
    job = rig.submit(data=large)
    for _ in range(400):
        rig.submit()
    assert rig.finish(job, within_s=300)[0].ending == "done"


def test_a_helper_that_restarts_is_given_its_task_again():
    rig = Rig(fleet_with({"p": {"tasks": {"x": task(rover=None, base="5s")}}}))
    job = rig.submit("p")
    rig.run(1)
    rig.restart("base")
    assert rig.finish(job)[0].ending == "done"


@pytest.mark.parametrize(("restarted", "ending"), [("rover1", "done"), ("base", "failed")])
def test_a_pinned_task_on_a_helper_starts_once_whoever_restarts(restarted, ending):
    rig = Rig(fleet_with(PINNED))
    job = rig.submit("store")
    rig.run(0.5)
    rig.restart(restarted)
    assert rig.finish(job, within_s=2)[0].ending == ending
    assert rig.places(job) == ["base"]


def test_a_pinned_task_that_was_interrupted_at_home_ends_its_job():
    rig = Rig(fleet_with({"p": {"tasks": {"x": task(runs_on="owner")}}}))
    job = rig.submit("p")
    rig.run(0.5)
    rig.restart("rover1")
    assert "never starts twice" in rig.finish(job)[0].reason
    assert rig.places(job) == ["rover1"]


def test_a_job_for_an_absent_agent_goes_when_it_is_back():
    rig = Rig(fleet_with(PINNED))
    rig.cut = {"base"}
    jobs = [rig.submit("store", data=blob(n, 100_000)) for n in range(30)]
    rig.run(100)
    rig.cut = set()
    assert {ending.ending for ending in rig.finish(*jobs, within_s=30)} == {"done"}
    assert len(rig.starts) == 30


@pytest.mark.parametrize("outage_s", [0, 10])
def test_cancelling_ends_the_task_on_its_helper(outage_s):
    rig = Rig(fleet_with({"p": {"tasks": {"x": task(rover="500s", base="100s")}}}))
    job = rig.submit("p")
    rig.run(1)
    rig.cut = {"base"}
    rig.tell("rover1", stimuli.Cancelled(job, "enough"))
    rig.run(outage_s)
    assert rig.endings[job][1].ending == "cancelled" and rig.runs
    rig.cut = set()
    rig.run(0.1)
    assert not rig.runs


def test_a_job_past_its_deadline_is_dropped_and_not_run():
    rig = Rig()
    rig.cut = {"base", "rover2"}
    rig.finish(rig.submit())
    rig.submit()
    job = rig.submit(life_s=0.5, has_deadline=True)
    assert rig.finish(job)[0].reason == "its deadline passed"
    assert not rig.places(job)


def test_unplanned_work_is_paused_for_required_work_and_goes_on():
    rig = Rig(fleet_with(REQUIRED | {"p": {"tasks": {"x": task(rover="20s", base=None)}}}))
    rig.cut = {"rover2"}
    job = rig.submit("p")
    for cycle in range(4):
        rig.run(3)
        rig.advise_required("rover1", "watch", cycle)
        rig.run(7)
    assert [end.missed_required for end in rig.executed] == [False] * 4
    assert rig.places(job) == ["rover1"]
    assert rig.took_s(job) == pytest.approx(20 + 3 * 4, abs=0.3)


def test_a_pinned_task_starts_only_where_it_fits_and_is_never_paused():
    rig = Rig(fleet_with(REQUIRED | {"p": {"tasks": {"x": task(runs_on="owner", rover="5s")}}}))
    rig.tell("rover1", stimuli.ExecuteExpected(rig.now + 1))
    job = rig.submit("p")
    rig.run(1)
    assert not rig.places(job)
    rig.advise_required("rover1", "watch", 0)
    rig.finish(job)
    assert rig.took_s(job) == pytest.approx(1 + 4 + 5)


def test_required_work_does_not_wait_past_its_latest_start_for_a_pinned_task():
    rig = Rig(fleet_with(REQUIRED | {"p": {"tasks": {"x": task(runs_on="owner")}}}))
    rig.behaviour = lambda agent, order: (30 if order.task == "x" else 1, "")
    rig.submit("p")
    rig.advise_required("rover1", "watch", 0)
    rig.run(7)
    assert [end.missed_required for end in rig.executed] == [False]


def test_garbled_messages_are_counted_and_change_nothing():
    rig = Rig()
    rig.submit()
    _, sender, receiver, message = rig.datagrams[0]
    for end in range(4, len(message)):
        rig.tell(receiver, stimuli.Heard(sender, message[:end]))
    assert rig.dispatchers[receiver].garbled == len(message) - 4
    assert rig.finish(rig.submit())[0].ending == "done"


def with_tasks(**tasks):
    return fleet_with({"p": {"tasks": tasks}})


def test_a_helper_that_fails_a_later_task_of_a_chain_is_blamed_for_it():
    rig = Rig(with_tasks(a=task(), b=task("a")))
    rig.behaviour = lambda agent, order: (1, "broken" * ((agent, order.task) == ("base", "b")))
    for _ in range(3):
        (ending,) = rig.finish(rig.submit("p"))
        assert ending.ending == "done"
    assert [peer for peer, _ in avoidances(rig)] == ["base"]


def test_a_run_goes_on_when_a_new_fleet_file_takes_its_task_from_this_class():
    rig = Rig(with_tasks(a=task(runs_on="owner")))
    job = rig.submit("p")
    rig.run(0.3)
    rig.change_fleet(with_tasks(a=task(rover=None)))
    assert rig.finish(job)[0].ending == "done"


def test_a_run_on_a_helper_still_counts_after_a_new_fleet_file():
    rig = Rig(with_tasks(a=task(rover="30s", base="12s")))
    job = rig.submit("p")
    rig.run(8)
    rig.change_fleet(with_tasks(a=task(rover="31s", base="12s")))
    rig.finish(job)
    assert rig.took_s(job) < 13
    rig.run(1)
    assert not rig.runs


@pytest.mark.parametrize("runs_on", ["rover2", "any"])
def test_a_pinned_task_that_has_started_does_not_follow_a_new_fleet_file(runs_on):
    rig = Rig(with_tasks(a=task(runs_on="base", base="2s")))
    job = rig.submit("p")
    rig.run(0.5)
    rig.change_fleet(with_tasks(a=task(runs_on=runs_on, base="2s")))
    assert "never starts twice" in rig.finish(job)[0].reason
    assert rig.places(job) == ["base"]


def test_a_pinned_task_goes_on_while_its_input_is_made_again_for_another():
    tasks = {"a": task(base=None), "m": task("a", "base", base="5s"), "c": task("a", "owner")}
    rig = Rig(with_tasks(**tasks, z=task(["m", "c"])))
    job = rig.submit("p")
    rig.run(9, until=lambda: rig.places(job, "c"))
    rig.run(0.2)
    key = next(key for key, run in rig.runs.items() if run.order.task == "c")
    del rig.runs[key]
    rig.tell("rover1", stimuli.RunEnded(key[1], failure="damage", lost_input="a"))
    assert rig.finish(job)[0].ending == "done"
    assert (len(rig.places(job, "a")), rig.places(job, "m")) == (2, ["base"])


def test_a_distant_helper_is_used_once_its_version_is_mended():
    line = {("rover1", "rover2"), ("rover2", "rover1"), ("rover2", "base"), ("base", "rover2")}
    rig = Rig(with_tasks(a=task(rover=None)), links=line)
    rig.configure("rover1", stamps={"a": Stamp(b"2")})
    rig.configure("base", stamps={"a": Stamp(b"1")})
    job = rig.submit("p")
    rig.run(10)
    assert not rig.places(job)
    rig.configure("base", stamps={"a": Stamp(b"2")})
    assert rig.finish(job, within_s=20)[0].ending == "done"


@pytest.mark.parametrize(
    ("functions", "first_call_s", "ending", "runs_for_s"),
    [
        ({"find"}, 30, "done", 30),
        ({"find"}, 500, "done", 120),
        ({"find"}, 30, "cancelled", 0),
        (set(), 30, "done", 0),
    ],
)
def test_only_a_function_that_lost_its_race_goes_on(functions, first_call_s, ending, runs_for_s):
    rig = Rig(fleet_with({"look": {"tasks": {"find": task(timeout="1h")}}}))
    rig.configure("base", functions=frozenset(functions))
    rig.behaviour = lambda agent, order: (first_call_s / 0.2 if agent == "base" else 1, "")
    job = rig.submit("look")
    rig.run(1, until=lambda: "base" in rig.places(job))
    if ending == "cancelled":
        rig.tell("rover1", stimuli.Cancelled(job, "it was cancelled"))
    assert rig.finish(job)[0].ending == ending
    ended_at = rig.now
    rig.run(600, until=lambda: not rig.runs)
    assert rig.now - ended_at == pytest.approx(runs_for_s, abs=2)
    assert not list(rig.dispatchers["base"].errands)


def test_an_import_makes_a_run_neither_overdue_nor_late_nor_slow():
    rig = Rig(fleet_with({"own": {"tasks": {"x": task(base=None, timeout="5s")}}}))
    rig.cut = {"base", "rover2"}
    rig.behaviour = lambda agent, order: (31, "")
    job = rig.submit("own")
    rig.run(1, until=lambda: rig.runs)
    dispatcher = rig.dispatchers["rover1"]
    (run,) = dispatcher.processors.runs.values()
    rig.tell("rover1", stimuli.RunLoading(run.number, True))
    rig.run(30)
    rig.tell("rover1", stimuli.RunLoading(run.number, False))
    assert rig.finish(job)[0].ending == "done"
    assert not run.overdue
    assert [entry.mean_s for entry in dispatcher.estimates.learned()] == [pytest.approx(1)]


def test_a_pinned_task_is_held_back_for_good_only_once_it_has_been_too_long_three_times():
    rig = Rig(fleet_with(REQUIRED | {"own": {"tasks": {"x": task(runs_on="owner", timeout="1h")}}}))
    rig.finish(rig.submit("own"))
    rig.behaviour = lambda agent, order: (100, "")
    unpaused = rig.dispatchers["rover1"].unpaused
    spec = rig.fleet.pipelines["own"].tasks["x"]
    for _ in range(3):
        assert not unpaused.never_fits("own", spec)
        assert rig.finish(rig.submit("own"))[0].ending == "done"
    assert unpaused.never_fits("own", spec)


def test_an_import_does_not_lift_the_timeout_of_a_task_that_cannot_be_paused():
    rig = Rig(fleet_with({"own": {"tasks": {"x": task(runs_on="owner", timeout="5s")}}}))
    rig.behaviour = lambda agent, order: (math.inf, "")
    job = rig.submit("own")
    (number,) = rig.dispatchers["rover1"].processors.runs
    rig.tell("rover1", stimuli.RunLoading(number, True))
    rig.finish(job)
    assert rig.took_s(job) == pytest.approx(5)


def test_a_function_that_is_left_to_finish_makes_way_for_work_that_is_wanted():
    pipelines = {"look": {"tasks": {"find": task()}}, "far": {"tasks": {"x": task(rover=None)}}}
    rig = Rig(fleet_with(pipelines), processors={"base": {"cpu": 1}})
    rig.configure("base", functions=frozenset({"find"}))
    slow = ("base", "find")
    rig.behaviour = lambda agent, order: (200 if (agent, order.task) == slow else 1, "")
    rig.finish(rig.submit("look", priority=5))
    rig.run(0.1)
    rig.finish(job := rig.submit("far", owner="rover2"))
    assert rig.took_s(job) < 0.5
    assert [run.order.task for run in rig.runs.values()] == ["find"]


def test_required_work_waits_for_an_overdue_step_only_until_its_latest_start():
    pipelines = REQUIRED | {"extra": {"tasks": {"x": task()}}}
    cycle = {"execute": "30s", "slack": "1s", "grace": "40s"}
    rig = Rig(fleet_with(pipelines, cycle=cycle, radio={"concurrent": False}))
    own = Job("rover1", "watch", 0, 0)
    other = Job("rover2", "extra", 0, 0)
    steps = [
        Step("receive", other, "input", 24.5, 25, 0.5, peer="rover2", number=0),
        Step("run", own, "look", 25, 29, 4, required=True, vital=True),
    ]
    starts = rig.now - 22  # with so much grace, its partner is still expected
    advice = Advice(0, starts, [own], {own: math.inf, other: math.inf}, steps=steps)
    rig.tell("rover1", stimuli.PlanAdvised(advice))
    rig.run(10)
    (executed,) = rig.executed
    assert not executed.missed_required
