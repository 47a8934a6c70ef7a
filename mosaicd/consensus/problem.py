"""Turns a world into the scheduling problem that every agent in it solves."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import permutations

from mosaicd.consensus.world import Job, Work, World, jobs_of
from mosaicd.fleet.model import ANY, Agent, Capability, Fleet, TaskSpec, Timing
from mosaicd.planning import Channel, Contact, Cost, Objective, Problem, Task

# IP and UDP, the seal, and the link's segment header, rounded up.
DATAGRAM_OVERHEAD_BYTES = 88
# A required job that its owner cannot finish alone must not make the whole problem infeasible.
# Its tasks become optional, at a reward that outbids ordinary work.
NEEDY_REWARD = 1000

_Window = tuple[float, float, float]  # start, end, rate


def task_id(job: Job, task: str) -> str:
    return f"{job}:{task}"


def split_task_id(name: str) -> tuple[Job, str]:
    job, task = name.split(":")
    return Job.parse(job), task


def capability(fleet: Fleet, level: int) -> Capability:
    return fleet.capabilities[min(level, len(fleet.capabilities) - 1)]


def whole_steps_s(timing: Timing, time_s: float) -> float:
    return max(1, math.ceil(round(time_s / timing.step_s, 6))) * timing.step_s


def alone_s(fleet: Fleet, agent: Agent, level: int) -> float:
    """How long the agent's required work takes with no help. Infinite if it needs help."""
    scale = capability(fleet, level).time
    return sum(
        whole_steps_s(fleet.timing, task.time_s[agent.kind] * scale)
        if task.allows(agent, agent.name)
        else math.inf
        for pipeline in fleet.owned(agent.name)
        if pipeline.required
        for task in pipeline.tasks.values()
    )


def build_problem(fleet: Fleet, world: World) -> Problem:
    agents = [fleet.agents[index] for index in sorted(world.records)]
    names = tuple(agent.name for agent in agents)
    planner, timing = fleet.planner, fleet.timing
    spare_s = dict.fromkeys(names, timing.horizon_s + 1e-9)
    tasks: list[Task] = []
    for job, work in sorted(jobs_of(fleet, world).items()):
        graph = _job_tasks(fleet, world, agents, job, work)
        if work.pipeline.required:
            graph = _require(fleet, world, job, work, graph, spare_s)
        tasks += graph
    return Problem(
        agents=names,
        tasks=tuple(tasks),
        horizon_s=timing.horizon_s,
        step_s=timing.step_s,
        contacts=tuple(
            contact
            for sender, receiver in permutations(agents, 2)
            for contact in _contacts(fleet, world, sender, receiver)
        ),
        channels=tuple(
            Channel(links, _goodput(fleet, channel.rate_bps))
            for channel in fleet.channels
            if (links := tuple(permutations([a for a in names if a in channel.agents], 2)))
        ),
        objective=Objective(planner.reward_weight, planner.energy_weight, planner.time_weight),
    )


def _job_tasks(fleet: Fleet, world: World, agents: list[Agent], job: Job, work: Work) -> list[Task]:
    """The job's held products and the tasks that can follow from them, all as optional."""
    tasks: dict[str, Task] = {}
    for name, spec in work.pipeline.tasks.items():
        task = Task(
            task_id(job, name),
            costs={},
            required=False,
            product_size=spec.product_bits,
            owner=job.owner if any(agent.name == job.owner for agent in agents) else None,
        )
        if name in work.holders:
            tasks[name] = replace(task, held_by=tuple(work.holders[name]))
        elif (
            name in work.factors
            and name not in work.spent
            and set(spec.needs) <= set(tasks)
            and (costs := _costs(fleet, world, agents, job, spec))
        ):
            needs = tuple((task_id(job, need),) for need in spec.needs)
            reward = spec.reward * work.factors[name]
            tasks[name] = replace(task, costs=costs, needs=needs, reward=reward)
    return list(tasks.values())


def _costs(
    fleet: Fleet, world: World, agents: list[Agent], job: Job, spec: TaskSpec
) -> Mapping[str, Cost]:
    costs = {}
    for agent in agents:
        record = world.records[agent.index]
        level = capability(fleet, record.capability)
        helps = level.helps and not record.extension.drained and not fleet.planner.selfish
        is_favour = spec.runs_on == ANY and agent.name != job.owner
        if spec.allows(agent, job.owner) and (helps or not is_favour):
            time_s = round(spec.time_s[agent.kind] * level.time, 6)
            if whole_steps_s(fleet.timing, time_s) <= fleet.timing.horizon_s + 1e-9:
                energy = round(spec.energy_j.get(agent.kind, 0) * level.energy, 6)
                costs[agent.name] = Cost(time_s, energy)
    return costs


def _require(
    fleet: Fleet, world: World, job: Job, work: Work, graph: list[Task], spare_s: dict[str, float]
) -> list[Task]:
    to_run = [task for task in graph if task.costs]
    local_s = math.inf
    if len(to_run) == len(set(work.pipeline.tasks) - work.spent - set(work.holders)) and all(
        job.owner in task.costs for task in to_run
    ):
        local_s = sum(whole_steps_s(fleet.timing, task.costs[job.owner].time_s) for task in to_run)
    fits = local_s <= spare_s[job.owner]
    spare_s[job.owner] -= local_s if fits else 0
    wary = fits and world.records[fleet.by_name[job.owner].index].extension.wary
    posed = []
    for task in graph:
        # The last tasks always stay at home, so that the owner knows whether the job got done.
        if wary or not work.pipeline.consumers(split_task_id(task.name)[1]):
            task = replace(
                task, costs={a: cost for a, cost in task.costs.items() if a == job.owner}
            )
        if task.costs:
            task = replace(task, required=True) if fits else replace(task, reward=NEEDY_REWARD)
        posed.append(task)
    return posed


def _goodput(fleet: Fleet, rate_bps: float) -> float:
    efficiency = 1 - DATAGRAM_OVERHEAD_BYTES / fleet.datagram_bytes
    return max(1, round(rate_bps * efficiency * (1 - fleet.planner.margin)))


def link_windows(fleet: Fleet, world: World, sender: Agent, receiver: Agent) -> list[_Window]:
    """When `receiver` hears `sender`, in seconds of the execute phase.

    The receiver's forecast goes before the contact plan, and that before the present level.
    """
    timing = fleet.timing
    forecasts = [
        (f.start_step * timing.step_s, f.end_step * timing.step_s, fleet.link_rates_bps[f.level])
        for f in world.records[receiver.index].extension.forecasts
        if f.peer == sender.index and f.level < len(fleet.link_rates_bps)
    ]
    if forecasts:
        return [window for window in forecasts if window[2]]
    pair = sender.node, receiver.node
    if scheduled := [c for c in fleet.contacts if (c.sender, c.receiver) == pair]:
        origin_s = timing.execute_start_s(world.cycle)
        return [
            (round(start_s - origin_s, 3), round(end_s - origin_s, 3), contact.rate_bps)
            for contact in scheduled
            if contact.light_time_s < timing.step_s  # plans have no notion of delay
            for start_s, end_s in contact.windows(origin_s, origin_s + timing.horizon_s)
        ]
    level = min(world.level(sender.index, receiver.index), len(fleet.link_rates_bps) - 1)
    return [(0, timing.horizon_s, fleet.link_rates_bps[level])] if level else []


def _contacts(fleet: Fleet, world: World, sender: Agent, receiver: Agent) -> Iterator[Contact]:
    """The times at which data can go one way and acknowledgements the other."""
    forward = link_windows(fleet, world, sender, receiver)
    back = link_windows(fleet, world, receiver, sender) if forward else []
    clear_from_s = 0.0  # windows that overlap must not add up
    for start_s, end_s, rate_bps in sorted(forward):
        for back_start_s, back_end_s, _ in sorted(back):
            opens_s = round(max(start_s, back_start_s, clear_from_s), 6)
            closes_s = round(min(end_s, back_end_s, fleet.timing.horizon_s), 6)
            if opens_s < closes_s:
                rate, energy = _goodput(fleet, rate_bps), fleet.energy_j_per_bit
                yield Contact(sender.name, receiver.name, rate, opens_s, closes_s, energy)
                clear_from_s = closes_s
