"""Where submitted jobs run, and in which order."""

import itertools
import math

import pytest

from mosaicd.dispatch import stimuli
from mosaicd.dispatch.submitted.path import Path
from mosaicd.dispatch.values import Load, Stamp
from mosaicd.fleet.model import Capability
from tests.dispatch.rig import Rig, blob, fleet_with, task


def test_a_job_starts_at_once_where_it_is_soonest():
    rig = Rig()
    job = rig.submit(data=blob("frame", 100_000))
    assert rig.finish(job)[0].ending == "done"
    assert rig.places(job) == ["base"]
    assert rig.took_s(job) == pytest.approx(0.2 + 0.073, abs=0.03)


def test_an_idle_fleet_is_silent():
    rig = Rig()
    rig.finish(rig.submit())
    rig.run(5)
    told = rig.told
    assert {dispatcher.deadline() for dispatcher in rig.dispatchers.values()} == {math.inf}
    rig.run(1000)
    assert rig.told == told


@pytest.mark.parametrize("known", [True, False])
def test_a_link_too_slow_to_pay_costs_no_time(known):
    rig = Rig(rate_bps=100e3, known=known)
    for number in range(6):
        job = rig.submit(data=blob(number, 40_000))
        rig.finish(job)
        assert rig.took_s(job) <= 1.03
    assert rig.sent_bytes["rover1", "base"] < 2000


def test_a_link_that_is_assumed_slow_is_probed_and_then_used():
    rig = Rig(known=False)
    jobs = [rig.submit(data=blob("first", 500_000))]
    rig.finish(*jobs)
    jobs.append(rig.submit(data=blob("second", 500_000)))
    rig.finish(*jobs)
    assert [rig.places(job) for job in jobs] == [["rover1", "base"], ["base"]]


def test_a_backlog_keeps_every_processor_busy_and_ends_in_order():
    rig = Rig()
    jobs = [rig.submit() for _ in range(110)]
    rig.finish(*jobs)
    assert max(map(rig.took_s, jobs)) < 110 / 22 + 0.6
    assert {place for job in jobs for place in rig.places(job)} == {"base", "rover1", "rover2"}
    assert all(rig.took_s(job) < rig.took_s(later) + 0.6 for job, later in itertools.pairwise(jobs))


def test_a_helper_is_reached_over_a_relay():
    line = {("rover1", "rover2"), ("rover2", "base")}
    rig = Rig(links=line | {(b, a) for a, b in line})
    job = rig.submit()
    rig.finish(job)
    assert rig.places(job) == ["base"]


def test_an_urgent_job_waits_for_one_running_task_at_most():
    rig = Rig()
    rig.cut = {"base", "rover2"}
    for _ in range(1000):
        rig.submit()
    rig.run(10.5)
    urgent = rig.submit(priority=1)
    rig.finish(urgent)
    assert rig.took_s(urgent) <= 2


def test_an_input_that_jobs_share_crosses_once():
    rig = Rig()
    rig.configure("rover2", drained=True)
    jobs = [rig.submit(data=blob("map", 20_000_000)) for _ in range(50)]
    rig.finish(*jobs)
    assert sum(rig.places(job) == ["base"] for job in jobs) > 25
    assert 20e6 < rig.sent_bytes["rover1", "base"] < 20.1e6


def test_a_shared_input_is_sent_ahead_for_jobs_that_come_one_at_a_time():
    rig = Rig()
    for _ in range(25):
        job = rig.submit(data=blob("map", 20_000_000))
        rig.finish(job)
        assert rig.took_s(job) <= 1.03
    assert rig.places(job) == ["base"]


def test_tasks_that_follow_each_other_stay_on_one_helper():
    rig = Rig(fleet_with({"two": {"tasks": {"a": task(product="5MB"), "b": task("a")}}}))
    job = rig.submit("two")
    rig.finish(job)
    assert rig.places(job) == ["base", "base"]
    assert rig.sent_bytes["rover1", "base"] < 2000


@pytest.mark.parametrize(
    "change",
    [
        {"drained": True},
        {"capability": Capability(helps=False)},
        {"capability": Capability(time=10)},
        {"stamps": {"search": Stamp(b"v2")}},
    ],
)
def test_a_helper_that_is_unwilling_slow_or_different_gets_nothing(change):
    rig = Rig()
    rig.configure("rover1", stamps={"search": Stamp(b"v1")})
    rig.configure("base", **change)
    rig.run(0.1)
    job = rig.submit()
    rig.finish(job)
    assert rig.places(job) == ["rover1"]


def test_a_price_on_energy_moves_work_that_is_no_quicker_elsewhere():
    costly = {"tasks": {"x": task(base="1s", energy={"rover": "5J"})}}
    for weight, place in ((0, "rover1"), (0.01, "base")):
        rig = Rig(fleet_with({"p": costly}, objective={"energy": weight}))
        job = rig.submit("p")
        rig.finish(job)
        assert rig.places(job) == [place]


def test_times_are_learned_for_each_agent():
    rig = Rig()
    rig.configure("rover2", drained=True)
    rig.behaviour = lambda agent, order: (1.5 if agent == "base" else 0.1, "")
    rig.finish(*(rig.submit() for _ in range(40)))
    learned = rig.dispatchers["rover1"].estimates.learned()
    assert {e.agent: round(e.mean_s, 2) for e in learned} == {"base": 0.3, "rover1": 0.1}
    job = rig.submit()
    rig.finish(job)
    assert rig.places(job) == ["rover1"]


def test_tasks_take_the_processors_that_they_name():
    pipelines = {"net": {"tasks": {"x": task(uses={"gpu": 1})}}}
    rig = Rig(
        fleet_with(pipelines), processors={"base": {"cpu": 1}, "rover1": {"cpu": 1, "gpu": 2}}
    )
    rig.configure("base", drained=True)
    rig.configure("rover2", drained=True)
    rig.run(0.1)
    jobs = [rig.submit(name) for name in ("net", "net", "net", "detect")]
    rig.finish(*jobs)
    assert [round(rig.took_s(job)) for job in jobs] == [1, 1, 2, 1]


def test_a_wide_task_is_not_starved_by_narrow_ones():
    pipelines = {"wide": {"tasks": {"x": task(runs_on="owner", uses={"cpu": 2})}}}
    rig = Rig(fleet_with(pipelines), processors={"rover1": {"cpu": 2}})
    rig.cut = {"base", "rover2"}
    rig.submit()
    rig.run(0.5)
    wide = rig.submit("wide")
    for _ in range(20):
        rig.submit()
    rig.finish(wide)
    assert rig.took_s(wide) < 3


def test_a_board_s_own_job_pauses_a_favour():
    rig = Rig(processors={"base": {"cpu": 0}})
    favours = [rig.submit() for _ in range(2)]
    rig.run(0.1)
    assert rig.places(favours[1]) == ["rover2"]
    own = rig.submit(owner="rover2")
    rig.finish(own)
    assert rig.took_s(own) <= 1.03


def loads(total, own=0):
    return {(agent, "cpu"): Load(total, own) for agent in ("base", "rover1", "rover2")}


def test_equal_boards_with_streams_of_their_own_do_not_swap_jobs_when_the_base_leaves():
    rig = Rig()
    jobs = []
    for number in range(24):
        if number == 12:
            rig.run(0.6)
            rig.cut.add("base")
        for owner, pause_s in (("rover1", 0.1), ("rover2", 1.15)):
            jobs.append(rig.submit(owner=owner))
            rig.run(pause_s)
    jobs += [rig.submit(owner="rover1") for _ in range(2)]
    rig.finish(*jobs)
    assert all(set(rig.places(job)) <= {job.owner, "base"} for job in jobs)


def test_shares_are_followed_in_turns_until_they_are_stale():
    rig = Rig(fleet_with({"p": {"tasks": {"x": task(base="0.8s")}}}))
    shares = {("p", 0, "x"): {"base": 0.75, "rover1": 0.25}}
    rig.tell("rover1", stimuli.SharesAdvised(shares, rig.now + 16, loads(0.1)))
    places = []
    for _ in range(16):
        job = rig.submit("p")
        rig.run(2)
        places += rig.places(job)
    assert places[:8].count("rover1") == 2
    assert places[8:] == ["base"] * 8


def test_a_turn_is_skipped_for_an_agent_that_is_much_sooner():
    rig = Rig()
    shares = {("detect", 0, "search"): {"rover1": 1}}
    rig.tell("rover1", stimuli.SharesAdvised(shares, math.inf, loads(0.1)))
    job = rig.submit()
    rig.finish(job)
    assert rig.places(job) == ["base"]


def test_a_helper_that_other_streams_fill_is_left_to_them():
    rig = Rig()
    shares = {("detect", 0, "search"): {"rover1": 1}}
    rig.tell("rover1", stimuli.SharesAdvised(shares, math.inf, loads(0.95)))
    job = rig.submit()
    rig.finish(job)
    assert rig.places(job) == ["rover1"]


@pytest.mark.parametrize("own", [0.9, 0.45])
def test_the_end_of_a_backlog_does_not_wait_for_a_slow_board_s_turns(own):
    took_s = []
    for shares in ({}, {("detect", 0, "search"): {"base": 0.7, "rover1": 0.3}}):
        rig = Rig()
        rig.configure("rover2", drained=True)
        rig.tell("rover1", stimuli.SharesAdvised(shares, math.inf, loads(0.9, own)))
        jobs = [rig.submit() for _ in range(100)]
        rig.finish(*jobs)
        took_s.append(max(map(rig.took_s, jobs)))
    assert took_s[1] < took_s[0] + 0.6


def test_a_long_queue_does_not_spill_onto_a_helper_that_other_streams_overload():
    rig = Rig()
    shares = {("detect", 0, "search"): {"rover1": 1}}
    rig.tell("rover1", stimuli.SharesAdvised(shares, rig.now + 5, loads(1)))
    jobs = [rig.submit() for _ in range(100)]
    rig.run(4.9)
    assert {agent for agent, _ in rig.starts} == {"rover1"}
    rig.finish(*jobs)
    assert "base" in {agent for agent, _ in rig.starts}


def test_shares_do_not_count_against_a_helper_that_they_were_made_without():
    rig = Rig(fleet_with({"p": {"tasks": {"x": task(base="0.7s")}}}))
    shares = {("p", 0, "x"): {"rover1": 1}}
    rig.tell("rover1", stimuli.SharesAdvised(shares, math.inf, {("rover1", "cpu"): Load(1)}))
    job = rig.submit("p")
    rig.finish(job)
    assert rig.places(job) == ["base"]


def test_owners_get_equal_time_on_a_helper_that_they_overload():
    long = {"owners": "rover1", "tasks": {"x": task(rover=None, base="1s")}}
    short = {"owners": "rover2", "tasks": {"y": task(rover=None, base="0.25s")}}
    rig = Rig(fleet_with({"long": long, "short": short}), processors={"base": {"cpu": 1}})
    for _ in range(200):
        rig.submit("long")
        rig.submit("short", "rover2")
    rig.run(40)
    given_s = [sum(o.time_s for _, o in rig.starts if o.task == name) for name in "xy"]
    assert given_s[0] == pytest.approx(given_s[1], rel=0.2)


def test_a_camera_that_keeps_one_frame_never_gets_a_stale_result():
    rig = Rig(fleet_with({"camera": {"keep": 1, "tasks": {"x": task()}}}))
    frames = []
    for number in range(300):
        rig.cut = {"base"} if number // 37 % 2 else set()
        frames.append(rig.submit("camera", data=blob(number, 50_000)))
        rig.run(0.1)
    endings = rig.finish(*frames)
    done = [ending.ticket.job for ending in endings if ending.ending == "done"]
    assert len(done) > 100 and max(map(rig.took_s, done)) < 3
    assert {ending.reason for ending in endings} == {"", "a newer job took its place"}


def one_by_one(rig, count, pipeline="detect"):
    jobs = []
    for _ in range(count):
        jobs.append(rig.submit(pipeline))
        rig.finish(jobs[-1])
    return jobs


QUICK_ROVER = {"look": {"tasks": {"find": task(rover="0.6s", base="1s")}}}


def test_shares_take_no_job_from_an_idle_board_that_is_sooner():
    rig = Rig(fleet_with(QUICK_ROVER), links={("rover1", "base"), ("base", "rover1")})
    shares = {("look", 0, "find"): {"rover1": 0.3, "base": 0.7}}
    loads = {("rover1", "cpu"): Load(0.2, 0.2), ("base", "cpu"): Load(0.2, 0.2)}
    rig.tell("rover1", stimuli.SharesAdvised(shares, math.inf, loads))
    assert max(map(rig.took_s, one_by_one(rig, 10, "look"))) < 0.65


@pytest.mark.parametrize(("recovers", "runs_here"), [(True, range(40, 61)), (False, range(1, 6))])
def test_a_board_that_was_slow_for_a_while_is_tried_again(recovers, runs_here):
    rig = Rig(fleet_with(QUICK_ROVER), links={("rover1", "base"), ("base", "rover1")})
    one_by_one(rig, 5, "look")
    rig.behaviour = lambda agent, order: (10 if agent == "rover1" else 1, "")
    assert rig.took_s(one_by_one(rig, 5, "look")[-1]) == pytest.approx(1, abs=0.05)
    if recovers:
        rig.behaviour = lambda agent, order: (1, "")
    jobs = one_by_one(rig, 60, "look")
    assert sum("rover1" in rig.places(job) for job in jobs) in runs_here
    assert rig.took_s(jobs[-1]) == pytest.approx(0.6 if recovers else 1, abs=0.05)


def test_one_late_tiny_order_does_not_outweigh_a_large_one():
    path = Path()
    path.observe_arrival(0, 300_000, 0.25)
    path.observe_arrival(1, 350, 0.2)
    assert path.out_s(300_000) == pytest.approx(0.25, abs=0.01)
    path.observe_arrival(100, 350, 0.2)
    assert path.out_s(350) == pytest.approx(0.2, abs=0.01)
