"""The problem that a scenario's agents would solve in their first cycle, with no daemons."""

import math
import random

from benchmarks.common import variant
from mosaicd.consensus.problem import build_problem
from mosaicd.consensus.record import Record
from mosaicd.consensus.world import World
from mosaicd.fleet.model import REWARD_SLOTS
from mosaicd.testbed.terrain import Terrain


def first_problem(scenario):
    fleet, records = scenario.fleet, {}
    terrain = Terrain(scenario.routes, list(scenario.zones), scenario.ranges)
    rates, at = terrain.rates_bps(0), terrain.positions(0)
    for me in fleet.agents:
        zones = [zone for zone in scenario.zones if zone.pipeline and zone.holds(at[me.name])]
        levels = [int(any(slot.instance < z.jobs for z in zones)) for slot in fleet.slots(me.name)]
        links = tuple(fleet.link_level(rates.get((a.name, me.name), 0)) for a in fleet.agents)
        records[me.index] = Record(links, 0, (*levels, *[0] * (REWARD_SLOTS - len(levels))))
    return build_problem(fleet, World(0, tuple(records), records))


def random_field(count, seed, samples, fleet=None):
    """A base and rovers at 25 m² each, one obstacle, and two in five rovers in a science zone."""
    chance, side = random.Random(f"field {count} {seed}"), 5 * math.sqrt(count)
    spots = [[chance.uniform(0, side), chance.uniform(0, side)] for _ in range(count + 1)]
    obstacle, base, *rovers = spots
    scientists = [spot for spot in rovers if chance.random() < 0.4] or rovers[:1]
    zones = [{"kind": "science", "at": at, "radius": "0.01m", "jobs": samples} for at in scientists]
    zones.append({"kind": "no-communication", "at": obstacle, "radius": f"{side / 10:.3f}m"})
    agents = {f"rover{n}": {"class": "rover", "at": at} for n, at in enumerate(rovers, 1)}
    return variant(None, agents={"base": {"at": base}, **agents}, zones=zones, fleet=fleet)
