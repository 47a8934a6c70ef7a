from dataclasses import replace

from benchmarks.network import graph
from mosaicd.consensus.problem import build_problem
from mosaicd.consensus.record import Carried, Extension
from tests.support import puffer, world_of

FLEET = puffer()
STAR = graph("star", 5)


def tasks_of(world, fleet=FLEET):
    return {task.name: task for task in build_problem(fleet, world).tasks}


def test_a_wary_agent_keeps_required_work_and_a_drained_one_takes_none():
    flags = {1: Extension(wary=True), 0: Extension(drained=True)}
    tasks = tasks_of(world_of(FLEET, STAR, science=[2], extensions=flags))
    assert set(tasks["rover1/housekeeping/0.0:localize"].costs) == {"rover1"}
    assert set(tasks["rover2/housekeeping/0.0:localize"].costs) == {
        f"rover{n}" for n in range(1, 5)
    }
    assert set(tasks["rover2/science/0.0:store"].costs) == {"base"}


def test_a_carried_job_goes_on_from_its_product_and_replaces_the_new_required_one():
    image = Carried(owner=1, pipeline=0, cycle=6, serial=0, held=0b1, spent=0b1)
    analysis = Carried(owner=3, pipeline=1, cycle=5, serial=2, held=0b10, spent=0b11)
    held = {1: Extension(carried=(image,)), 2: Extension(carried=(analysis, image))}
    tasks = tasks_of(world_of(FLEET, STAR, extensions=held, cycle=7))
    assert tasks["rover1/housekeeping/6.0:image"].held_by == ("rover1",)
    assert tasks["rover1/housekeeping/6.0:drive"].required
    assert "rover1/housekeeping/7.0:drive" not in tasks
    assert [name for name in tasks if "science" in name] == [
        "rover3/science/5.2:analyze",
        "rover3/science/5.2:store",
    ]


def test_an_agent_too_slow_for_its_own_work_does_not_sink_the_problem():
    fleet = puffer(levels={"capability": [{}, {"time": 2}]})
    world = world_of(fleet, STAR)
    tasks = tasks_of(
        replace(world, records={**world.records, 1: replace(world.records[1], capability=1)}), fleet
    )
    assert tasks["rover1/housekeeping/0.0:image"].costs["rover1"].time_s == 6
    assert not tasks["rover1/housekeeping/0.0:drive"].required
    assert tasks["rover2/housekeeping/0.0:drive"].required


def test_contacts_need_both_ways_and_follow_the_contact_plan():
    scheduled = {
        "between": ["base", "rover2"],
        "start": "20s",
        "end": "25s",
        "every": "45s",
        "rate": "1Mbit/s",
    }
    fleet = puffer(contacts=[scheduled])
    problem = build_problem(fleet, world_of(fleet, STAR - {(0, 1)}, cycle=1000))
    to_base = {c.sender: c for c in problem.contacts if c.receiver == "base"}
    assert set(to_base) == {"rover2", "rover3", "rover4"}
    assert (to_base["rover2"].start_s, to_base["rover2"].end_s) == (5, 10)
    assert 0.8 * 11e6 < to_base["rover3"].rate < 0.9 * 11e6
