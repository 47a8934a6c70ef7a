"""Turns a cycle's plan into advice for the dispatcher, and reads the outcome back."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import trio

from mosaicd.consensus.plan import Plan
from mosaicd.consensus.record import Caution
from mosaicd.consensus.world import Job, Work, World
from mosaicd.dispatch.planned.advice import (
    Advice,
    is_always_up,
    runners,
    steps_of,
    steps_with_detours,
)
from mosaicd.dispatch.values import Load, Stream
from mosaicd.execution.carried import Handed
from mosaicd.execution.driver import Driver
from mosaicd.execution.ledger import Ledger
from mosaicd.fleet.model import Fleet
from mosaicd.planning.steady.resources import SteadyResource
from mosaicd.planning.steady.shares import FleetShares
from mosaicd.planning.steady.streams import StreamProblem

_TAG_BYTES = 4


def advise(
    driver: Driver,
    world: World,
    plan: Plan | None,
    jobs: Mapping[Job, Work],
    *,
    starts: float,
    caution: Caution,
    wary: bool,
    policy: str,
) -> Advice:
    fleet = driver.setup.fleet
    me = driver.setup.me.name
    ledger = driver.state.ledger
    fading = world.fading
    steps = []
    if plan:
        steps = steps_with_detours(fleet, plan, me) if fading else steps_of(fleet, plan, me)
    required = [job for job in sorted(jobs) if job.owner == me and jobs[job].pipeline.required]
    named = {step.job for step in steps}.union(required)
    known = {job: ledger.jobs[job] for job in named if job in ledger.jobs}
    ends = starts + fleet.timing.execute_s
    expiries = {job: ends + jobs[job].cycles_left * fleet.timing.period_s for job in named}
    expiries |= {job: trio.current_time() + ledger.life_s(job) for job in known}
    spent = {(job, task) for job, state in known.items() for task in state.spent}
    for job in named:
        if _predates_damage(fleet, ledger, job, world.cycle):
            spent |= {(job, task) for task in jobs[job].pipeline.tasks}
    placed = runners(plan) if plan else {}
    peers = {step.peer for step in steps if step.peer}
    return Advice(
        cycle=world.cycle,
        starts=starts,
        required=required,
        expiries=expiries,
        tag=plan.offer.plan[:_TAG_BYTES] if plan else b"",
        steps=steps,
        held={(job, task) for job, state in known.items() for task in state.held},
        spent=spent,
        helpers={key: agent for key, agent in placed.items() if key[0] in required and agent != me},
        in_reach={peer for peer in peers if plan and is_always_up(fleet, plan, peer, me)},
        caution=caution,
        wary=wary,
        policy=policy,
        fading=fading,
    )


def handed_on(
    fleet: Fleet, plan: Plan | None, me: str, sent: Collection[tuple[Job, str]]
) -> Handed:
    placed = runners(plan) if plan else {}
    return {
        (job, task): {
            spec.name
            for spec in fleet.pipelines[job.pipeline].consumers(task)
            if placed.get((job, spec.name), me) != me
        }
        for job, task in sent
    }


def own_shares(shares: FleetShares, me: str) -> dict[Stream, Mapping[str, float]]:
    return {
        (stream.pipeline, stream.priority, task): by_agent
        for stream in shares.streams
        if stream.owner == me
        for task, by_agent in stream.stages.items()
    }


def processor_loads(
    problem: StreamProblem, shares: FleetShares, me: str
) -> dict[tuple[str, str], Load]:
    """By agent and kind. Those that planned work leaves nothing of count as full."""
    totals = dict(shares.loads)
    taken: defaultdict[tuple[str, str], float] = defaultdict(float)  # processors, by own streams
    for stream, given in zip(problem.streams, shares.streams, strict=True):
        for stage in stream.stages if stream.owner == me else ():
            for agent, share in given.stages.get(stage.name, {}).items():
                for kind, count in stage.uses.items():
                    taken[agent, kind] += given.admitted_per_s * share * stage.time_s[agent] * count
    return {
        (agent, kind): Load(
            total=totals.get(SteadyResource("processor", (agent, kind)), 1),
            own=taken[agent, kind] / count if count else 0,
        )
        for agent, kinds in problem.processors.items()
        for kind, count in kinds.items()
    }


def _predates_damage(fleet: Fleet, ledger: Ledger, job: Job, cycle: int) -> bool:
    """Whether a damaged ledger may have lost the marks of the job's pinned tasks."""
    if ledger.damaged_at_s is None or job.cycle == cycle:
        return False
    return job.cycle <= fleet.timing.cycle_at(ledger.damaged_at_s)
