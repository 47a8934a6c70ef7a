"""What a new fleet file does to the work and the requests that are under way."""

from dataclasses import replace

import pytest
import trio

from mosaicd.daemon.task_logs import Query
from mosaicd.execution import runners
from tests.support import events
from tests.testbed.support import play_pair

LONG = {"required": True, "tasks": {"x": {"time": "22s", "product": "1234B"}}}


def reload_with_a_new_fleet_file(service):
    file = service.config.file.fleet_path
    file.write_text(file.read_text().replace("1234B", "2345B"))
    service.reload()


@pytest.mark.parametrize("overlap", [False, True])
def test_it_costs_no_required_work_whatever_is_set_meanwhile(overlap):
    async def observer(crew, base, rover):
        await trio.sleep(10)
        reload_with_a_new_fleet_file(rover)
        for number in range(60):
            await trio.sleep(0.5)
            await crew.tell("rover1", {"drained": bool(number % 2)})

    trace = play_pair(LONG, observer, cycles=3, cycle={"overlap": overlap})
    assert len(events(trace, "started", agent="rover1")) == 2
    assert [done["cycle"] for done in events(trace, "task_done", task="x")] == [0, 1, 2]
    assert not [solved for solved in events(trace, "solved") if solved["failure"]]


def test_a_learned_time_outlasts_it(monkeypatch):
    simulate = runners.simulate
    monkeypatch.setattr(runners, "simulate", lambda call: simulate(replace(call, time_s=6.0)))

    async def observer(crew, base, rover):
        await trio.sleep(100)
        reload_with_a_new_fleet_file(rover)

    optional = {"tasks": {"x": {"time": "4s", "timeout": "9s", "product": "1234B", "reward": 1}}}
    trace = play_pair(optional, observer, cycles=4)
    (step,) = events(trace, "plan_adopted", agent="rover1", cycle=3)[0]["steps"]
    assert step["end_s"] - step["start_s"] >= 6


def test_a_query_for_logs_on_the_old_network_gets_no_answer():
    answers = []

    async def observer(crew, base, rover):
        task_logs = rover.task_logs
        reload_with_a_new_fleet_file(rover)
        while rover.task_logs is task_logs:
            await trio.sleep(1)
        answers.append(await task_logs.ask(base.config.me, Query(), 1))

    play_pair(LONG, observer, cycles=2)
    assert answers == [None]
