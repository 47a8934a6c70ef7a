"""How plans cope with links that fade, times that scatter, and boards that can do more."""

from dataclasses import replace

from mosaicd.execution import runners
from tests.support import done_tasks, events
from tests.testbed.support import CHEAP, play, play_pair

AGENTS = {"base": {"at": [0, 0]}, "rover1": {"at": [4, 0]}}
ZONE = {"kind": "science", "at": [4, 0], "radius": "1m"}
JOB = "rover1/housekeeping/1.0"
EXECUTE_S = 60  # when the second cycle's execute phase starts; the first shows that links fade


def play_on_trace(tmp_path, spells, *, agents=AGENTS, fleet=None):
    """Links flicker, except in their spells: (from, until, rate), in the second execute phase."""
    rows = ["time_s,a,b,rate_bps"]
    for (a, b), own in spells.items():
        for time_s in range(100):
            rates = (rate for start, end, rate in own if start <= time_s - EXECUTE_S < end)
            rows.append(f"{time_s},{a},{b},{next(rates, 12e6 if time_s // 4 % 2 else 20e6)}")
    path = tmp_path / "trace.csv"
    path.write_text("\n".join(rows))
    radio = {"trace": str(path)}
    trace, report = play(name=None, cycles=2, fleet=fleet, agents=agents, zones=[ZONE], radio=radio)
    assert report["summary"]["violations"] == []
    assert done_tasks(report, job=JOB, name="drive")
    return trace, {"cycles": report["cycles"][1:]}


def ran_on(report, task):
    return [row["agent"] for row in done_tasks(report, job=JOB, name=task)]


def test_a_helper_that_answers_late_still_frees_its_owner(tmp_path):
    trace, report = play_on_trace(tmp_path, {("base", "rover1"): [(0, 11, 0)]})
    assert events(trace, "task_paused", job=JOB, task="localize")
    assert events(trace, "task_cancelled", job=JOB, agent="rover1")
    assert ran_on(report, "plan_path") == ["base"]
    assert len(done_tasks(report, name="collect")) >= 2


def test_an_owner_whose_link_stays_down_drives_and_fills_its_spare_time(tmp_path):
    _, report = play_on_trace(tmp_path, {("base", "rover1"): [(0, 30, 0)]})
    assert ran_on(report, "plan_path") == ["rover1"]
    assert len(done_tasks(report, name="collect")) == 1


def test_over_a_crawling_link_the_owner_hands_over_a_smaller_product(tmp_path):
    _, report = play_on_trace(tmp_path, {("base", "rover1"): [(0, 30, 1e6)]})
    assert ran_on(report, "localize") == ["rover1"]
    assert ran_on(report, "plan_path") == ["base"]


def test_products_go_round_a_link_that_is_down(tmp_path):
    spells = {("base", "rover1"): [(0, 30, 0)], ("base", "rover2"): [], ("rover1", "rover2"): []}
    _, report = play_on_trace(tmp_path, spells, agents=AGENTS | {"rover2": {"at": [2, 2]}})
    assert ran_on(report, "localize") == ["base"]
    assert done_tasks(report, name="store", owner="rover1")


def test_a_concurrent_radio_sends_without_pausing_a_task(tmp_path):
    fleet = {"radio": CHEAP["radio"] | {"concurrent": True}}
    trace, report = play_on_trace(tmp_path, {("base", "rover1"): [(0, 6, 0)]}, fleet=fleet)
    assert ran_on(report, "plan_path") == ["base"]
    assert len(done_tasks(report, name="store")) >= 2
    assert not events(trace, "task_paused", agent="base")


def test_every_cycle_holds_in_the_bundled_fading_scenario():
    _, report = play(name="fading", fleet={"cycle": {"guarantee": "every-cycle"}})
    assert len(done_tasks(report, name="drive")) == 9
    assert report["summary"]["violations"] == []


def test_overlap_earns_as_much_in_two_thirds_of_the_time():
    runs = [
        play(name=None, cycles=2, fleet={"cycle": {"overlap": on}}, agents=AGENTS, zones=[ZONE])
        for on in (False, True)
    ]
    assert [trace.scenario.fleet.timing.period_s for trace, _ in runs] == [45, 30]
    assert runs[1][1]["summary"]["reward"] >= runs[0][1]["summary"]["reward"] > 0
    assert runs[1][1]["summary"]["violations"] == []


def test_required_work_goes_first_once_task_times_scatter():
    _, report = play(name=None, cycles=4, agents=AGENTS, zones=[ZONE], task_scatter="30%")
    assert len(done_tasks(report, name="drive")) == 4
    last = {"cycles": report["cycles"][-1:]}
    (drive,) = done_tasks(last, name="drive")
    assert all(drive["end_s"] <= row["start_s"] for row in done_tasks(last, name="collect")[1:])


def test_four_processors_on_a_busy_base_earn_twice_the_reward():
    tasks = {
        "collect": {"time": {"rover": "1s"}, "product": "1Mbit"},
        "analyze": {"time": {"rover": "60s", "base": "8s"}},
    }
    everywhere = {"kind": "science", "at": [0, 0], "radius": "10m"}
    rewards = []
    for count in (1, 4):
        _, report = play(
            cycles=1,
            fleet={"pipelines": {"science": {"tasks": tasks}}},
            agents={"base": {"processors": {"cpu": count}}},
            zones=[everywhere],
        )
        assert report["summary"]["violations"] == []
        rewards.append(report["summary"]["reward"])
    assert rewards[1] >= 2 * rewards[0] > 0, rewards


def test_optional_work_that_was_too_slow_for_plans_gets_another_try(monkeypatch):
    monkeypatch.setattr("mosaicd.daemon.recorder._IN_USE_CYCLES", 3)
    simulate = runners.simulate

    async def slow_at_first(call):
        await simulate(replace(call, time_s=30.0) if call.job.cycle < 2 else call)

    monkeypatch.setattr(runners, "simulate", slow_at_first)
    task = {"time": "26s", "timeout": "1min", "reward": 5}
    trace = play_pair({"tasks": {"x": task}}, cycles=8, cycle={"execute": "32s", "slack": "4s"})
    cycles = [done["cycle"] for done in events(trace, "task_done", task="x")]
    assert cycles[:2] == [0, 1]
    assert 4 <= cycles[2] <= 6
