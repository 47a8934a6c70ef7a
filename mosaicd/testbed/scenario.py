"""Loads a scenario file: a fleet, where its agents go, and what happens to them."""

import hashlib
import math
import random
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

from mosaicd.fleet import table as read
from mosaicd.fleet.agent_file import check_against, parse_agent_file
from mosaicd.fleet.bundled import bundled
from mosaicd.fleet.fleet_file import MAX_AGENTS, load_fleet, parse_fleet, read_timing
from mosaicd.fleet.keys import encode_key
from mosaicd.fleet.model import CPU, REWARD_LEVELS, REWARD_SLOTS, Fleet
from mosaicd.fleet.pipelines import read_processors
from mosaicd.fleet.table import ConfigError, Table
from mosaicd.fleet.units import BITS_PER_S, FRACTION, METRES, SECONDS
from mosaicd.testbed import faults, terrain
from mosaicd.testbed.fading import FadingLinks
from mosaicd.testbed.faults import Fault, Noise
from mosaicd.testbed.link_trace import read_link_trace
from mosaicd.testbed.streams import Arrival, read_arrivals
from mosaicd.testbed.terrain import Point, Track, Zone
from mosaicd.testbed.weather import Weather

VERSION = 1
MAX_CYCLES = 10_000
MAX_ZONES = 256
_KEYS = (
    *("version", "about", "fleet", "agent", "cycles", "speed", "virtual_effort", "override"),
    *("radio", "agents", "crowds", "zones", "events", "chaos", "streams", "task_scatter"),
)
# The paper gives the first and the last.
_RANGES = ((5, 11e6), (10, 5.5e6), (15, 2e6), (200, 1e6))
_point = read.listed(read.number(-1e7, 1e7), 2, 2)
_span = read.quantity(SECONDS, "1s")


@dataclass(frozen=True)
class Scenario:
    name: str
    about: str
    cycles: int
    speed: float
    virtual_effort: float
    fleet: Fleet  # with stand-in keys and addresses
    fleet_values: dict[str, Any]
    fleet_folder: Path
    agent_values: dict[str, Any]
    agent_folder: Path | None
    routes: dict[str, Track]
    zones: tuple[Zone, ...]
    ranges: tuple[tuple[float, float], ...]
    noise: Noise
    reported: bool  # robots tell their daemons the link rates
    faults: tuple[Fault, ...]
    weather: Weather
    task_scatter: float  # the sigma of simulated tasks' log-normal times
    processors: dict[str, dict[str, int]]  # by agent
    arrivals: tuple[Arrival, ...]

    @property
    def offset_s(self) -> float:
        """How long after a whole number of periods each cycle ends."""
        timing = self.fleet.timing
        return timing.lead_s if timing.overlap else 0


def bundled_scenarios() -> dict[str, Path]:
    configs = bundled("configs")
    found = {path.stem: path for path in (configs / "scenarios").glob("*.toml")}
    return dict(
        sorted((found | {p.parent.name: p for p in configs.glob("*/scenario.toml")}).items())
    )


def find_scenario(name: str) -> Path:
    known = bundled_scenarios()
    if Path(name, "scenario.toml").is_file():
        return Path(name, "scenario.toml")
    if Path(name).is_file() or "/" in name or name.endswith(".toml"):
        return Path(name)
    if name not in known:
        raise ConfigError(
            f'there is no file or bundled scenario "{name}"; {read.suggest(name, known)}'
        )
    return known[name]


def _read_top(path: Path) -> Table:
    values = read.read_toml(path)
    if "pipelines" in values and "fleet" not in values and "override" not in values:
        raise ConfigError(
            f"{path}: this looks like a fleet file. The testbed takes a scenario, "
            f'which names it with fleet = "{path.name}", and places its agents'
        )
    top = Table(values, _KEYS, path)
    top.check_version(VERSION)
    return top


def load_scenario(path: Path, seed: int = 0, cycles: int | None = None) -> Scenario:
    top = _read_top(path)
    chance = random.Random(f"scenario {seed}")
    cycles = cycles or top.get("cycles", read.integer(1, MAX_CYCLES), 3)
    named = top.get("fleet", read.text, "")
    fleet_path = path.parent / named if named else bundled("configs") / "puffer" / "fleet.toml"
    written = load_fleet(fleet_path)
    override: dict[str, Any] = top.get("override", _table_values, {})
    values = merge(read.read_toml(fleet_path), override)
    # Later errors are the scenario's doing, but relative paths still start at the fleet file.
    blame = fleet_path.with_name(f"{fleet_path.name}, as changed by {path.name}")
    duration_s = cycles * read_timing(Table(values, None, blame)).period_s

    roster = _agents(top, written, chance, duration_s)
    values["agents"] = {
        name: {
            "node": node,
            "class": kind,
            "public_key": encode_key(hashlib.sha256(name.encode()).digest()),
            "addresses": ["127.0.0.1:1"],
        }
        for node, (name, kind) in enumerate(roster.classes.items(), 1)
    }
    fleet = parse_fleet(values, blame)
    radio = top.table("radio", ("ranges", "reported", "trace", "fading", *faults.NOISE_KEYS))
    ranges = [
        (row.get("within", read.quantity(METRES)), row.get("rate", read.quantity(BITS_PER_S)))
        for row in radio.tables("ranges", ("within", "rate"), 32)
    ]
    template = top.get("agent", read.text, "")
    agent_values: dict[str, Any] = (
        _agent_values(path.parent / template, fleet) if template else {"simulate": True}
    )
    usual = {CPU: 1} | agent_values.pop("processors", {})
    return Scenario(
        name=path.absolute().parent.name if path.stem == "scenario" else path.stem,
        about=top.get("about", read.text, ""),
        cycles=cycles,
        speed=top.get("speed", read.number(0.1, 100), 1),
        virtual_effort=top.get("virtual_effort", read.number(0.0001, 1000), 0.05),
        fleet=fleet,
        fleet_values=values,
        fleet_folder=fleet_path.absolute().parent,
        agent_values=agent_values,
        agent_folder=(path.parent / template).absolute().parent if template else None,
        routes=roster.routes,
        zones=_zones(top, fleet),
        ranges=tuple(sorted(ranges)) or _RANGES,
        noise=faults.read_noise(radio),
        reported=radio.get("reported", read.flag, True),
        faults=(*roster.outages, *_faults(top, fleet, chance)),
        weather=_weather(radio, fleet, seed),
        task_scatter=top.get("task_scatter", read.quantity(FRACTION, most="200%"), 0),
        processors={name: usual | roster.processors.get(name, {}) for name in fleet.by_name},
        arrivals=tuple(read_arrivals(top, fleet, chance, duration_s)),
    )


def _weather(radio: Table, fleet: Fleet, seed: int) -> Weather:
    trace = None
    if name := radio.get("trace", read.text, ""):
        trace = read_link_trace(radio.file.parent / name, fleet.by_name)
    if "fading" not in radio.values:
        return Weather(trace)
    table = radio.table("fading", ("outage", "memory"))
    fading = FadingLinks(
        {},
        seed,
        outage=table.get("outage", read.quantity(FRACTION, "1%", "99%"), 0.22),
        memory_s=table.get("memory", _span, 9),
    )
    return Weather(trace, fading)


def _table_values(value: object) -> dict[str, Any]:
    if not isinstance(value, dict) or "agents" in value:
        raise ValueError("write a table of fleet file keys other than agents")
    return value


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    both = {k for k in changes if isinstance(changes[k], dict) and isinstance(base.get(k), dict)}
    return base | {k: merge(base[k], v) if k in both else v for k, v in changes.items()}


def _agent_values(path: Path, fleet: Fleet) -> dict[str, Any]:
    values = read.read_toml(path)
    for agent in fleet.agents:
        check_against(parse_agent_file(values | {"name": agent.name}, path), fleet)
    shared = ("contingency", "simulate", "quota", "tasks", "hooks", "processors", "stop_grace")
    return {key: values[key] for key in shared if key in values}


@dataclass
class _Roster:
    classes: dict[str, str] = field(default_factory=dict)
    routes: dict[str, Track] = field(default_factory=dict)
    processors: dict[str, dict[str, int]] = field(default_factory=dict)
    outages: list[Fault] = field(default_factory=list)


def _agents(top: Table, written: Fleet, chance: random.Random, duration_s: float) -> _Roster:
    roster = _Roster()
    classes = roster.classes
    routes = roster.routes
    kind = read.one_of(sorted({agent.kind for agent in written.agents}), "class")
    section = top.table("agents", None)
    for name in section:
        table = section.table(name, ("class", "at", "waypoints", "repeat", "processors"))
        listed = name in written.by_name and "class" not in table.values
        classes[name] = written.by_name[name].kind if listed else table.get("class", kind)
        routes[name] = _route(table)
        roster.processors[name] = read_processors(table.table("processors", None), least=1)

    keys = ("class", "prefix", "count", "area", "layout", "wander", "on_for", "off_for")
    for table in top.tables("crowds", keys, 16):
        count = table.get("count", read.integer(1, MAX_AGENTS))
        width, height = table.get("area", read.listed(read.number(1, 1e7), 2, 2))
        on_grid = table.get("layout", read.one_of(("random", "grid")), "random") == "grid"
        prefix = table.get("prefix", read.name, table.get("class", kind))
        names = [f"{prefix}{n}" for n in range(1, 2 * MAX_AGENTS) if f"{prefix}{n}" not in classes]
        for name, spot in zip(names, _grid(count, width, height), strict=False):
            point = spot if on_grid else (chance.uniform(0, width), chance.uniform(0, height))
            classes[name] = table.get("class", kind)
            routes[name] = terrain.standing(point)
            if table.get("wander", read.flag, False):
                routes[name] = terrain.wandering(chance, point, (width, height), duration_s)
            if "on_for" in table.values or "off_for" in table.values:
                spans_s = table.get("on_for", _span), table.get("off_for", _span)
                roster.outages += faults.draw_outages(chance, name, *spans_s, duration_s)
    if not classes:
        top.fail("agents", "place at least one: [agents.NAME] with at = [x, y]")
    return roster


def _grid(count: int, width: float, height: float) -> list[Point]:
    columns = max(1, round(math.sqrt(count * width / height)))
    rows = math.ceil(count / columns)
    cells = (divmod(number, columns) for number in range(count))
    return [((x + 0.5) * width / columns, (y + 0.5) * height / rows) for y, x in cells]


def _route(table: Table) -> Track:
    times_s = [0.0]
    spots = [table.get("at", _point)]
    for row in table.tables("waypoints", ("time", "at"), 1000):
        times_s.append(row.get("time", read.quantity(SECONDS)))
        spots.append(row.get("at", _point))
    if any(later <= earlier for earlier, later in pairwise(times_s)):
        table.fail("waypoints", "their times must rise, from above 0")
    return Track(tuple(times_s), tuple((x, y) for x, y in spots), table.get("repeat", _span, 0))


def offered_pipelines(fleet: Fleet) -> list[str]:
    return [p.name for p in fleet.pipelines.values() if p.per_cycle and not p.required]


def _zones(top: Table, fleet: Fleet) -> tuple[Zone, ...]:
    zones = []
    offered = offered_pipelines(fleet)
    for row in top.tables(
        "zones", ("kind", "at", "radius", "pipeline", "level", "jobs"), MAX_ZONES
    ):
        kind = row.get("kind", read.one_of((terrain.SCIENCE, terrain.NO_COMMUNICATION)))
        x, y = row.get("at", _point)
        radius = row.get("radius", read.quantity(METRES))
        if kind == terrain.NO_COMMUNICATION:
            zones.append(Zone(kind, (x, y), radius))
            continue
        implied = len(offered) == 1 and "pipeline" not in row.values
        pipeline = offered[0] if implied else row.get("pipeline", read.one_of(offered, "pipeline"))
        most = min(REWARD_SLOTS, fleet.pipelines[pipeline].per_cycle)
        level = row.get("level", read.integer(1, REWARD_LEVELS), 1)
        zones.append(
            Zone(
                kind, (x, y), radius, pipeline, level, row.get("jobs", read.integer(1, most), most)
            )
        )
    return tuple(zones)


def _faults(top: Table, fleet: Fleet, chance: random.Random) -> list[Fault]:
    names = list(fleet.by_name)
    tasks = sorted({task for pipeline in fleet.pipelines.values() for task in pipeline.tasks})
    rows = top.tables("events", faults.ALL_KEYS, 10_000)
    written = faults.pair_stops(
        [faults.read_fault(r, names, tasks, len(fleet.capabilities)) for r in rows]
    )
    if "chaos" not in top.values:
        return written
    chaos = top.table("chaos", ("faults", "cycles"))
    period_s = fleet.timing.period_s
    until_s = period_s * chaos.get("cycles", read.integer(1, MAX_CYCLES))
    count = chaos.get("faults", read.integer(1, 10_000))
    return written + faults.draw_chaos(chance, names, count, until_s, period_s)
