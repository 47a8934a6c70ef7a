import pytest

from benchmarks.common import variant
from benchmarks.network import drive, graph
from mosaicd.consensus.clusters import Clustering
from mosaicd.testbed.terrain import Terrain
from tests.support import puffer
from transports.medium import Conditions


def cluster(fleet, rates, loss=0.0, cycle=0):
    machines = {
        me: Clustering(fleet, cycle, me, {b: rate for (a, b), rate in rates.items() if a == me}, 0)
        for me in range(len(fleet.agents))
    }
    drive(machines, {pair: Conditions(rate, loss) for pair, rate in rates.items()}, 5, seed=cycle)
    return machines


def groups(machines):
    return sorted({machine.members for machine in machines.values()})


def swarm(seed):
    scenario = variant("swarm", seed=seed)
    index = {agent.name: agent.index for agent in scenario.fleet.agents}
    rates = Terrain(scenario.routes, [], scenario.ranges).rates_bps(0)
    return scenario.fleet, {(index[a], index[b]): rate for (a, b), rate in rates.items()}


@pytest.mark.parametrize(("seed", "loss"), [(0, 0), (1, 0), (2, 0.2)])
def test_clusters_are_a_bounded_partition_with_one_base_each(seed, loss):
    fleet, rates = swarm(seed)
    found = groups(cluster(fleet, rates, loss))
    assert sorted(member for group in found for member in group) == list(range(50))
    assert max(map(len, found)) <= 15
    assert [sum(fleet.agents[m].kind == "base" for m in group) for group in found] == [1] * 5


def test_clusters_stay_the_same_while_the_links_do():
    fleet, rates = swarm(0)
    assert groups(cluster(fleet, rates, cycle=1)) == groups(cluster(fleet, rates, 0.05, cycle=2))


def test_a_full_cluster_keeps_those_with_the_fast_links_and_the_rest_form_their_own():
    fleet = puffer(5, planner={"cluster_size": 3})
    rates = {pair: 11e6 if {*pair} <= {0, 4, 5} else 1e6 for pair in graph("full", 6)}
    assert groups(cluster(fleet, rates)) == [(0, 4, 5), (1, 2, 3)]


def test_a_split_and_a_merge_reform_them_and_routes_lead_to_the_base():
    fleet, line = puffer(5, planner={"cluster_size": 4}), dict.fromkeys(graph("line", 6), 11e6)
    split = {pair: rate for pair, rate in line.items() if {*pair} != {1, 2}}
    assert groups(cluster(fleet, split)) == [(0, 1), (2, 3, 4, 5)]
    merged = cluster(fleet, line)
    assert groups(merged) == [(0, 1, 2, 3), (4, 5)]
    assert [merged[me].next_hops for me in range(1, 6)] == [{0: me - 1} for me in range(1, 6)]
