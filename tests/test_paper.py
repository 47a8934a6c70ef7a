"""The paper's claims, one test each, judged by what the daemons did."""

from collections import Counter

import pytest

from benchmarks.common import simulate
from benchmarks.flooding import flood_time_s
from tests.support import done_tasks, events
from tests.testbed.support import CHEAP


def run(name, cycles, **options):
    trace, report = simulate(name, cycles=cycles, effort=0.3, **{"fleet": CHEAP} | options)
    summary = report["summary"]
    assert not summary["violations"] and summary["required_done"] == summary["required_due"] > 0
    return trace, report


def hops(report, job, task):
    sent = [t for cycle in report["cycles"] for t in cycle["transfers"] if t["status"] == "done"]
    return [(t["from"], t["to"]) for t in sent if (t["job"], t["name"]) == (job, task)]


@pytest.mark.parametrize("shape", ["line", "ring", "star", "random"])
def test_ten_agents_at_5_kbit_reach_one_world_within_the_bound(shape):
    assert flood_time_s(shape, 10, 5e3, every_byte=True) <= 10 * 9 * 53 / 5e3


def test_a_product_passes_through_a_relay():
    _, report = run("relay", 1)
    paths = [
        hops(report, row["job"], "collect")
        for row in done_tasks(report, name="analyze", agent="base")
    ]
    assert [("rover1", "rover2"), ("rover2", "base")] in paths


def test_a_rover_that_offloads_housekeeping_collects_three_times_as_much():
    _, shared = run("science-cluster", 2)
    _, selfish = run("science-cluster", 2, selfish=True)
    assert [len(done_tasks(r, name="collect")) for r in (shared, selfish)] == [6, 2]
    assert not done_tasks(shared, owner="rover1", agent="rover1", name="localize")


def test_a_relay_analyses_a_sample_on_its_way_to_the_base():
    _, report = run("assembly-line", 1)
    assert any(
        row["agent"] not in (row["owner"], "base")
        and hops(report, row["job"], "collect")[-1][1] == row["agent"]
        and hops(report, row["job"], "analyze")[-1][1] == "base"
        and done_tasks(report, job=row["job"], name="store")
        for row in done_tasks(report, name="analyze")
    )


def test_a_mule_carries_products_and_delivers_them_when_its_link_opens():
    trace, report = run("data-mule", 4)
    assert not any(("rover1", "base") in links for _, links in trace.topologies)
    opens_s = next(at_s for at_s, links in trace.topologies if ("mule", "base") in links)
    leaves_s = next(at_s for at_s, links in trace.topologies if ("mule", "rover1") not in links)
    posted = [e["job"] for e in events(trace, "product_posted") if e["monotonic_s"] < leaves_s]
    arrived = {e["job"]: e["monotonic_s"] for e in events(trace, "product_received", agent="base")}
    assert posted and leaves_s < opens_s
    for job in posted:
        assert opens_s <= arrived[job] < opens_s + 5
        assert done_tasks(report, job=job, name="store", agent="base")


def test_simultaneous_transfers_stay_within_the_shared_channel():
    def peak_bps(report):
        """Over each second, taking a transfer to move its product at an even pace."""
        bits = Counter()
        for sent in report["cycles"][0]["transfers"]:
            if size := {"image": 8e6, "collect": 15e6}.get(sent["name"]):
                rate = size * sent["share"] / (sent["end_s"] - sent["start_s"])
                for second in range(30):
                    bits[second] += rate * max(
                        0, min(sent["end_s"], second + 1) - max(sent["start_s"], second)
                    )
        return max(bits.values())

    near = {"agents": {"rover1": {"at": [4.9, 0]}, "rover2": {"at": [4.9, 18]}}}
    zones = [{"kind": "science", "at": [5, y], "radius": "2m"} for y in (0, 18)]
    _, report = run("interference", 1)
    assert 5.5e6 < peak_bps(report) <= 11e6  # both links at once, and no more than the channel
    # With links as fast as the channel, the plan must take turns, or its transfers would be late.
    _, crowded = run("interference", 1, zones=zones, **near)
    assert peak_bps(crowded) <= 11e6
    assert {agent["mode"] for agent in crowded["cycles"][0]["agents"].values()} == {"shared"}


def test_a_product_crosses_to_a_base_in_another_cluster():
    line = {f"rover{n}": {"class": "rover", "at": [4 * n, 0]} for n in range(1, 5)}
    trace, report = run(
        "science-cluster",
        3,
        agents=line,
        zones=[{"kind": "science", "at": [16, 0], "radius": "1m"}],
        radio={"ranges": [{"within": "5m", "rate": "11Mbit/s"}]},
        fleet=CHEAP
        | {"planner": {"cluster_size": 3}, "pipelines": {"housekeeping": {"owners": "rover1"}}},
    )
    clusters = {name: agent["cluster"] for name, agent in report["cycles"][0]["agents"].items()}
    assert clusters["rover4"] != clusters["base"] == "base"
    assert events(trace, "product_posted", peer="base")
    assert done_tasks(report, owner="rover4", name="store", agent="base")


def test_a_portfolio_fleet_adopts_the_best_of_its_agents_plans():
    fleet = CHEAP | {"planner": {"search": "portfolio"}}
    trace, _ = simulate("field", cycles=1, effort=0.005, fleet=fleet)
    found = [event["objective"] for event in events(trace, "solved")]
    assert min(found) < max(found)
    assert [event["objective"] for event in events(trace, "plan_adopted")] == [max(found)] * 5
