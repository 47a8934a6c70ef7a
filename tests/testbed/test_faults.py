import json

import pytest
import trio

from benchmarks.common import simulate
from benchmarks.slow_disk import slow_disk
from mosaicd.daemon import status
from mosaicd.testbed import scenario as scenarios
from mosaicd.testbed.faults import Fault
from tests.support import ctl, done_tasks, events
from tests.testbed.support import at, modes, play, when

DAYS_19 = f"{19 * 86400}s"


def stop(agent, for_s=1e9):
    def act(director, event):
        now = trio.current_time()
        director.add_fault(Fault("stop", now, now + for_s, (agent,)))

    return act


@pytest.mark.parametrize(
    ("seed", "planner"),
    [(0, {}), (1, {}), (2, {}), (4, {"cluster_size": 3}), (5, {"search": "portfolio"})],
)
def test_chaos_breaks_no_invariant(seed, planner):
    trace, report = simulate("chaos", seed=seed, fleet={"planner": planner})
    assert report["summary"]["violations"] == []
    assert events(trace, "contingency_entered") and report["cycles"][-1]["agreed"]


def test_chaos_breaks_no_invariant_on_a_disk_that_takes_time():
    with slow_disk(3):
        _, report = simulate("chaos", seed=3)
    assert report["summary"]["violations"] == []
    assert report["cycles"][-1]["agreed"]


def test_one_seed_gives_one_report(monkeypatch):
    def report(seed, hash_seed):
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        return ctl("testbed", "chaos", "--virtual", "--cycles", 3, "--seed", seed, "--json").stdout

    first = report(7, "1")
    assert len(json.loads(first)["cycles"]) == 3
    assert first == report(7, "2") != report(8, "1")


def test_one_plan_despite_20_percent_loss():
    _, report = play(name="field", cycles=4, radio={"loss": "20%"})
    for cycle in report["cycles"]:
        assert len(cycle["agents"]) == 5
        assert len({agent["plan_digest"] for agent in cycle["agents"].values()}) == 1


def test_a_rover_rescues_its_work_when_its_helper_dies_early():
    alone = {"agents": {"rover1": {"at": [4, 1]}}, "zones": []}
    observer = when("product_received", stop("base", 50), agent="base", task="image")
    trace, report = play(observer=observer, fleet={"cycle": {"execute": "40s"}}, **alone)
    owner = events(trace, "product_received", agent="base")[0]["peer"]
    assert modes(report, owner) == ["contingency", "shared", "shared"]
    assert report["cycles"][0]["agents"][owner]["reason"] == "base is silent"
    assert done_tasks(report, job=f"{owner}/housekeeping/0.0", name="localize", agent=owner)
    assert done_tasks(report, job=f"{owner}/housekeeping/0.0", name="drive")
    assert len(events(trace, "contingency_left", agent=owner)) == 1
    assert [
        e["event"]
        for e in trace.events
        if e.get("peer") == "base" and e["agent"] == owner and e["event"].startswith("peer_")
    ] == ["peer_found", "peer_lost", "peer_found"]
    assert modes(report, "base")[2] == "shared" and not report["summary"]["violations"]


def test_after_a_miss_the_next_cycle_keeps_required_work_at_home():
    trace, report = play(at(0, "fail_task", agent="rover1", task="drive", for_="45s"))
    assert [e["wary"] for e in events(trace, "cycle_started", agent="rover1")] == [
        False,
        True,
        False,
    ]
    places = [
        done_tasks(report, job=f"rover1/housekeeping/{c}.0", name="localize")[0]["agent"]
        for c in range(3)
    ]
    assert [place == "rover1" for place in places] == [False, True, False]
    assert len(events(trace, "task_started", job="rover1/housekeeping/0.0", task="drive")) == 1


def test_a_failed_task_stops_its_dependants_and_an_overrun_fires_the_watchdog():
    faults = (
        at(0, "fail_task", agent="rover2", task="image"),
        at(0, "overrun_task", agent="rover1", task="collect"),
    )
    trace, report = play(*faults, cycles=1)
    rows = {r["name"]: r["status"] for r in report["cycles"][0]["tasks"] if r["owner"] == "rover2"}
    assert rows == {
        "image": "failed",
        "localize": "missed",
        "plan_path": "missed",
        "drive": "missed",
    }
    (overrun,) = events(trace, "task_failed", agent="rover1")
    assert overrun["took_s"] <= 5 + 3 + 0.01
    assert events(trace, "contingency_entered", agent="rover1", cause="overrun")


def test_slow_and_diverging_solvers_still_end_in_one_plan():
    faults = at(0, "slow_solver", agent="rover1"), at(0, "diverge_solver", agent="rover2")
    trace, report = play(*faults, cycles=1)
    assert {agent["mode"] for agent in report["cycles"][0]["agents"].values()} == {"shared"}
    assert events(trace, "plan_adopted", agent="rover1")[0]["source"] != "rover1"


@pytest.mark.parametrize(("policy", "tasks"), [("required", 4), ("halt", 0)])
def test_with_no_plan_at_all_the_policy_decides(monkeypatch, policy, tasks):
    load = scenarios.load_scenario

    def with_policy(*arguments):
        scenario = load(*arguments)
        scenario.agent_values["contingency"] = policy
        return scenario

    monkeypatch.setattr("benchmarks.common.load_scenario", with_policy)
    faults = at(0, "slow_solver", agent="rover1"), at(0, "partition", agents=["rover1"])
    _, report = play(*faults, cycles=1)
    assert modes(report, "rover1") == ["contingency"]
    assert len(done_tasks(report, agent="rover1")) == tasks


def test_a_partner_that_never_confirms_means_contingency():
    trace, report = play(at(6, "stop", agents="base"), cycles=1)
    assert events(trace, "contingency_entered", agent="rover1", cause="no_agreement")
    assert len(done_tasks(report, required=True)) == 12


def test_a_one_way_link_carries_no_product():
    _, report = play(at(0, "cut", between=["base", "rover1"], one_way=True), cycles=1)
    (cycle,) = report["cycles"]
    assert {agent["mode"] for agent in cycle["agents"].values()} == {"shared"}
    assert not [t for t in cycle["transfers"] if {t["from"], t["to"]} == {"base", "rover1"}]
    assert done_tasks(report, name="store")


def test_an_agent_19_days_off_works_solo_says_why_and_rejoins():
    seen = {}

    async def observer(director):
        await trio.sleep_until(80)
        seen.update(
            {name: status.report(service) for name, service in director.crew.services.items()}
        )

    step = at(0, "clock_step", agent="rover2", by=f"-{DAYS_19}", for_="100s")
    trace, report = play(step, cycles=5, observer=observer)
    assert (
        modes(report, "rover2")[:2] == ["solo", "solo"] and modes(report, "rover2")[-1] == "shared"
    )
    assert not seen["rover2"]["healthy"] and "19 d ahead of ours" in seen["rover2"]["problems"][0]
    assert seen["base"]["healthy"]
    assert seen["base"]["warnings"] == ["rover2 is left out: its clock is 19 d behind ours"]
    assert events(trace, "clock_stepped", agent="rover2") and not report["summary"]["violations"]


def test_a_clock_that_goes_back_a_cycle_repeats_no_pinned_task():
    trace, report = play(at(88, "clock_step", agent="rover2", by="-90s"), cycles=4)
    drives = events(trace, "task_done", agent="rover2", task="drive")
    assert [event["cycle"] for event in drives] == [0, 1, 0, 1]
    assert len({event["job"] for event in drives}) == 4 and not report["summary"]["violations"]


def test_a_sample_outlives_a_restart_and_is_finished_later():
    observer = when("task_done", stop("rover1", 35), agent="rover1", task="collect")
    trace, report = play(observer=observer)
    job = events(trace, "task_done", task="collect")[0]["job"]
    assert [event["cycle"] for event in events(trace, "task_done", job=job, task="store")] in (
        [1],
        [2],
    )
    assert len(events(trace, "task_started", job=job, task="collect")) == 1
    assert not report["summary"]["violations"]


def test_a_sample_that_nobody_has_time_for_expires():
    trace, _ = play(cycles=4, selfish=True, fleet={"pipelines": {"science": {"expiry": "90s"}}})
    assert events(trace, "job_expired", job=events(trace, "task_done", task="collect")[0]["job"])
    assert len([name for name in trace.audits[-1].files if "science" in name]) <= 3


def test_required_work_with_a_long_expiry_is_resumed_and_does_not_pile_up():
    fleet = {"pipelines": {"housekeeping": {"expiry": "3min"}}}
    faults = [
        at(0, "fail_task", agent=a, task="plan_path", for_="45s")
        for a in ("base", "rover1", "rover2", "rover3")
    ]
    trace, report = play(*faults, fleet=fleet)
    drives = events(trace, "task_done", agent="rover2", task="drive")
    assert [(e["job"], e["cycle"]) for e in drives] == [
        ("rover2/housekeeping/0.0", 1),
        ("rover2/housekeeping/2.0", 2),
    ]
    assert len(done_tasks(report, owner="rover2", name="image")) == 2


def test_a_flat_battery_stops_an_agent_helping():
    _, report = play(at(40, "battery", agent="base", level=2), cycles=2)
    helped = [{t["name"] for t in c["tasks"] if t["agent"] == "base"} for c in report["cycles"]]
    assert "localize" in helped[0] and helped[1] <= {"store"}


def test_link_levels_follow_measurement_when_nobody_sets_them():
    seen = {}

    async def observer(director):
        await trio.sleep_until(130)
        seen.update({p["name"]: p for p in status.report(director.crew.services["base"])["peers"]})

    radio = {"reported": False, "ranges": [{"within": "50m", "rate": "5.5Mbit/s"}]}
    _, report = play(radio=radio, observer=observer, fleet={"radio": {"datagram": "6kB"}})
    measured = [peer["rate_bps"] for peer in seen.values() if peer["rate_source"] == "measured"]
    assert measured and all(4.4e6 < rate < 6.6e6 for rate in measured)
    assert report["cycles"][2]["reward"] > report["cycles"][0]["reward"]


def test_control_messages_do_not_swamp_a_slow_shared_channel():
    agents = {f"rover{n}": {"class": "rover", "at": [1 + n / 10, 0]} for n in range(1, 15)}
    channels = [{"agents": ["base", *agents], "rate": "250kbit/s"}]
    trace, report = play(agents=agents, zones=[], cycles=1, fleet={"channels": channels})
    assert modes(report, "base") == ["shared"] and not report["summary"]["violations"]
    assert not events(trace, "contingency_entered")
    assert report["summary"]["offloaded"]


def test_a_reload_after_a_cycle_that_used_all_its_time_costs_no_cycle():
    gone = at(18, "stop", agents="base", for_="30s")  # so that its partners wait to the very end
    trace, _ = play(gone, at(20, "reload", agent="rover1"), cycles=2)
    assert events(trace, "started", agent="rover1")[-1]["monotonic_s"] >= 45
    assert events(trace, "cycle_started", agent="rover1", cycle=1)


def test_a_clock_that_goes_back_a_cycle_costs_no_drive():
    _, report = play(at(10, "clock_step", agent="rover1", by="-45s"))
    assert len(done_tasks(report, name="drive", owner="rover1")) == 3
    assert report["summary"]["violations"] == []
