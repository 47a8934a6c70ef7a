"""Broken helpers and jobs that cannot finish: work goes on, and `status` says what is wrong."""

import pytest
import trio

from mosaicd.daemon.job_reports import pages
from mosaicd.daemon.status import report as status_of
from tests.support import done_tasks, events
from tests.testbed.support import at, play

PAIR = {"base": {"at": [0, 0]}, "rover1": {"at": [4, 0]}}


def watching(statuses, *times_s, submit_at_s=None):
    async def observer(director):
        if submit_at_s is not None:
            await trio.sleep_until(submit_at_s)
            await director.crew.submit("rover1", "extra", {"input": b"data"})
        for time_s in times_s:
            await trio.sleep_until(time_s)
            statuses.append({name: status_of(s) for name, s in director.crew.services.items()})

    return observer


def one_task(runs_on):
    tasks = {"x": {"needs": "input", "runs_on": runs_on, "time": "4s", "product": "1kB"}}
    extra = {"owners": "rover1", "input": "1kB", "expiry": "1h", "tasks": tasks}
    return {
        "pipelines": {
            "housekeeping": {"required": False, "reward_level": 0},
            "science": {"per_cycle": 1},
            "extra": extra,
        }
    }


@pytest.mark.parametrize("fault", ["overrun_task", "fail_task"])
def test_required_work_leaves_a_broken_helper_and_tries_it_again(fault):
    statuses = []
    broken = at(0, fault, agent="base", for_="540s")
    trace, report = play(
        broken, name=None, agents=PAIR, cycles=12, observer=watching(statuses, 110)
    )
    assert len(done_tasks(report, name="drive")) >= 10
    tried_in = {event["cycle"] for event in events(trace, "task_started", agent="base")}
    assert 2 <= len(tried_in) <= 3
    (status,) = statuses
    assert any("base is avoided" in text for text in status["rover1"]["warnings"])
    assert any("rover1 avoids this agent" in text for text in status["base"]["warnings"])


def test_a_job_that_cannot_be_placed_is_a_problem_until_its_agent_is_back():
    statuses = []
    listed = []

    async def observer(director):
        await watching(statuses, 20, submit_at_s=10)(director)
        rover = director.crew.services["rover1"]
        for states in ((), ["waiting"]):
            listed.extend(row for page in pages(rover, None, states, 9) for row in page)
        await watching(statuses, 85)(director)

    away = at(0, "stop", agents="base", for_="40s")
    trace, _ = play(
        away, name=None, agents=PAIR, cycles=2, fleet=one_task("base"), observer=observer
    )
    (done,) = events(trace, "job_done")
    during, after = (status["rover1"] for status in statuses)
    (problem,) = during["problems"]
    assert done["job"] in problem and "base is out of reach" in problem and "cancel" in problem
    assert [row["reason"] in problem for row in listed] == [True, True]
    assert not during["healthy"] and after["healthy"]


@pytest.mark.parametrize(("runs_on", "words"), [("any", "is failing"), ("owner", "failed")])
def test_a_job_that_is_failing_or_has_failed_is_a_problem(runs_on, words):
    statuses = []
    observer = watching(statuses, 13, submit_at_s=10)
    broken = at(0, "fail_task", agent="rover1", for_="40s")
    trace, _ = play(
        broken, name=None, agents=PAIR, cycles=1, fleet=one_task(runs_on), observer=observer
    )
    (submitted,) = events(trace, "job_submitted")
    status = statuses[0]["rover1"]
    assert not status["healthy"]
    (problem,) = (text for text in status["problems"] if text.startswith("job"))
    assert f"{submitted['job']} {words}" in problem and "the scenario made it fail" in problem
    assert "see `mosaicctl" in problem


def test_short_replies_show_the_rate_from_a_helper():
    statuses = []
    fleet = one_task("base")
    fleet["pipelines"]["extra"]["tasks"]["x"]["product"] = "150kB"
    observer = watching(statuses, 30, submit_at_s=20)
    radio = {"reported": False}
    play(name=None, agents=PAIR, cycles=1, fleet=fleet, radio=radio, observer=observer)
    (peer,) = statuses[0]["rover1"]["peers"]
    assert peer["rate_source"] == "measured"
    assert peer["rate_bps"] == pytest.approx(11e6, rel=0.25)
