"""The daemon's account of itself, and of what is wrong."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import trio

from mosaicd.daemon import job_reports
from mosaicd.daemon.explain import shares_report
from mosaicd.daemon.service import Service
from mosaicd.events import Solved
from mosaicd.fleet.model import Agent
from mosaicd.fleet.table import show_address
from mosaicd.fleet.units import show_bytes, show_time

_TROUBLE_CYCLES = 1.5  # how long a passing trouble stays on show


def report(service: Service) -> dict[str, Any]:
    member = service.member
    now = trio.current_time()
    fleet = member.fleet
    cycle = member.cycle
    settings = service.settings
    settled = member.executing
    plan = settled.plan if settled else None
    store = member.node.stats()
    phase = cycle.phase if cycle else "starting"
    wall_s = service.host.wall_s()
    solved = service.history.solved
    left_s = fleet.timing.start_s(fleet.timing.cycle_at(wall_s) + 1) - wall_s
    peers = [_peer(service, agent) for agent in fleet.agents if agent is not member.me]
    problems = list(_problems(service, peers))
    levels = settings.reward_levels(fleet, member.me.name)
    rewards: dict[str, dict[str, list[int]]] = {}
    for slot, level in zip(fleet.slots(member.me.name), levels, strict=False):
        rewards.setdefault(slot.pipeline, {}).setdefault(slot.task, []).append(level)
    return {
        "agent": member.me.name,
        "class": member.me.kind,
        "fleet": fleet.name,
        "fleet_digest": fleet.digest[:4].hex(),
        "healthy": not problems,
        "problems": problems,
        "warnings": list(_warnings(service, peers)),
        "cycle": cycle and cycle.number,
        "phase": phase,
        "phase_left_s": round(
            cycle.ends[phase] - now if cycle and phase in cycle.ends else left_s, 2
        ),
        "mode": settled and settled.mode,
        "plan_digest": plan and plan.digest,
        "plan_agents": plan.agents if plan else [],
        "cluster": fleet.agents[settled.head].name
        if settled and settled.head is not None
        else None,
        "solve_s": solved and solved.took_s,
        "planner": solved and _planner(solved),
        "capability": settings.capability,
        "drained": settings.drained,
        "rewards": rewards,
        "peers": peers,
        "gateways": [dataclasses.asdict(gateway) for gateway in member.node.gateways()],
        "store": {
            "bundles": store.bundles,
            "used_bytes": store.used_bytes,
            "quota_bytes": store.quota_bytes,
            "full": store.full,
            "product_bytes": service.state.products.used_bytes + service.state.blobs.used_bytes,
            "carried_jobs": member.carried.unfinished(),
        },
        "counters": {
            **service.history.counters,
            "garbled_messages": member.garbled + service.driver.dispatcher.garbled,
        },
        **job_reports.summary(service),
        "transport_counters": dict(store.counters),
    }


def headline(service: Service) -> str:
    """One line, for `systemctl status`."""
    status = report(service)
    if status["problems"]:
        return str(status["problems"][0])
    if status["mode"] is None:
        return "waiting for the first plan"
    agents = len(status["plan_agents"])
    return (
        f"cycle {status['cycle']}: {status['mode']} plan {status['plan_digest']}, {agents} agents"
    )


def _planner(solved: Solved) -> dict[str, float | None]:
    return {
        "objective": solved.objective,
        "search_gain": solved.search_gain,
        "scip_gain": solved.scip_gain,
        "gap": solved.gap,
    }


def _peer(service: Service, agent: Agent) -> dict[str, Any]:
    member = service.member
    now = trio.current_time()
    wall_s = service.host.wall_s()
    peers = member.links.peers
    link = member.node.link(agent.node)
    view = peers.views.get(agent.index)
    present = peers.present(agent.index, now)
    offset_s = view.offset_s(now, wall_s) if view else None
    excluded = peers.exclusion(agent.index, now, wall_s)
    if link.other_version is not None and not present:
        excluded = f"it seems to speak version {link.other_version} of the wire format"
    source = "measured" if member.links.measured_bps(agent.index) else "assumed"
    return {
        "name": agent.name,
        "class": agent.kind,
        "present": present,
        "excluded": excluded,
        "last_heard_s": None if link.last_heard_s is None else round(now - link.last_heard_s, 1),
        "rate_bps": member.links.rate_bps(agent.index),
        "rate_source": "set" if agent.name in service.settings.links else source,
        "loss": link.loss,
        "clock_offset_s": offset_s and round(offset_s, 3),
        "address": show_address(*(link.address or agent.addresses[0])[:2]),
        "sent_bytes": link.sent_bytes,
        "received_bytes": link.received_bytes,
    }


def _problems(service: Service, peers: list[dict[str, Any]]) -> Iterator[str]:
    member = service.member
    cycle = member.executing
    if not member.advancing():
        yield "the cycle is stuck"
    if service.socket.trouble:
        yield (
            f"{service.socket.trouble}. It works solo and keeps trying; stop what uses the port, "
            f"or set another listen address in {service.config.file.path}"
        )
    yield from _duplicates(service)
    yield from job_reports.problems(service)
    yield from _troubles(service, "job")
    if service.reload_error:
        yield f"the reload failed, and the old configuration stays: {service.reload_error}"
    elif service.config.staged_error and not service.reloaded:
        yield f"the staged fleet file is ignored: {service.config.staged_error}"
    left_out = [peer for peer in peers if peer["excluded"]]
    if left_out and not any(peer["present"] and not peer["excluded"] for peer in peers):
        first = left_out[0]
        yield f"working solo, as no peer in reach matches. {first['name']}: {first['excluded']}"
    if cycle and cycle.reason:
        yield f"following the contingency plan: {cycle.reason}"
    if member.last and member.last.missed_required:
        yield "required work was not finished in the last cycle; see `mosaicctl plan`"
    if (store := member.node.stats()).full:
        used = f"{show_bytes(store.used_bytes)} of {show_bytes(store.quota_bytes)}"
        yield f"the bundle store or its disk is full ({used}), so new bundles are refused"
    yield from _troubles(service, "disk", "task")


def _warnings(service: Service, peers: list[dict[str, Any]]) -> Iterator[str]:
    for peer in peers:
        if peer["excluded"]:
            yield f"{peer['name']} is left out: {peer['excluded']}"
    if peers and service.member.last and not any(peer["present"] for peer in peers):
        yield "no peer is in reach; if one should be, check its address, its key and the firewall"
    for agent in service.member.fleet.agents:
        if service.member.node.link(agent.node).narrow:
            yield (
                f"the path to {agent.name} drops large datagrams, so smaller ones are in use; "
                "to spare the search, lower radio.datagram in the fleet file"
            )
    for gateway in service.member.node.gateways():
        if gateway.problem:
            yield f"gateway {gateway.name}: {gateway.problem}"
    yield from service.settings.strain.warnings()
    yield from job_reports.warnings(service)
    yield from _avoiders(service)
    yield from _overload(service)
    pipelines = service.member.fleet.pipelines.values()
    for task, (took_s, declared_s) in sorted(service.history.overruns.items()):
        if not any(task in p.tasks and not p.submitted for p in pipelines):
            continue  # a submitted task's time is only an estimate
        yield f"{task} took {show_time(took_s)}, but is declared as {show_time(declared_s)}"
    yield from _troubles(service, "solver", "hook", "plan")
    if "damage" in service.history.troubles:
        yield service.history.troubles["damage"][1]
    if staged := (service.reloaded or service.config).staged:
        when = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(staged.takes_effect_s))
        yield f"fleet file {staged.digest[:4].hex()} takes effect at {when}"


def _duplicates(service: Service) -> Iterator[str]:
    fleet = service.member.fleet
    peers = service.member.links.peers
    now = trio.current_time()
    advice = "two boards have one identity. Give the copy its own name and key"
    for accuser in peers.accusers(now)[:1]:
        witness = fleet.agents[accuser].name
        yield f"{witness} hears a duplicate of {service.member.me.name}: {advice}"
    for peer in peers.views:
        if peers.is_duplicated(peer, now):
            yield f"{fleet.agents[peer].name} has a duplicate: {advice}"


def _avoiders(service: Service) -> Iterator[str]:
    member = service.member
    plan = member.executing.plan if member.executing else None
    for index, record in plan.world.records.items() if plan else ():
        if member.me.index in record.extension.avoided:
            owner = member.fleet.agents[index].name
            yield f"{owner} avoids this agent for a while, as its required tasks failed here"


def _overload(service: Service) -> Iterator[str]:
    shares = shares_report(service)
    if shares["overloaded"]:
        limit = (
            f", limited by the {shares['bottleneck']['resource']}" if shares["bottleneck"] else ""
        )
        own = [stream for stream in shares["streams"] if stream["owner"] == service.member.me.name]
        asked, given = (
            sum(stream[key] for stream in own) for key in ("jobs_per_s", "admitted_per_s")
        )
        part = f"; this agent's is {given:.3g} of its {asked:.3g} jobs a second" if own else ""
        yield f"the fleet is overloaded{limit}. Owners of equal priority get fair shares{part}"


def _troubles(service: Service, *kinds: str) -> Iterator[str]:
    since = trio.current_time() - _TROUBLE_CYCLES * service.member.fleet.timing.period_s
    troubles = service.history.troubles
    return (text for kind, (at, text) in troubles.items() if kind in kinds and at > since)
