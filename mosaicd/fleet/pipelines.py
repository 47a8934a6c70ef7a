"""The [pipelines] section of the fleet file."""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from mosaicd.fleet import table as read
from mosaicd.fleet.model import (
    ANY,
    INPUT,
    OWNER,
    RESULT,
    REWARD_LEVELS,
    REWARD_SLOTS,
    Agent,
    Pipeline,
    TaskSpec,
    Timing,
)
from mosaicd.fleet.table import Table
from mosaicd.fleet.units import BITS, JOULES, SECONDS

MAX_PIPELINES = 32
MAX_TASKS = 30  # with INPUT and RESULT, a job's tasks fit a 32-bit mask
_OPTIONAL_EXPIRY_CYCLES = 10
_MAX_RECURRING_EXPIRY_CYCLES = 2000  # each of its jobs is remembered for that long
_PIPELINE_KEYS = ("owners", "required", "per_cycle", "reward_level", "input", "expiry", "tasks")
_TASK_KEYS = ("time", "energy", "product", "reward", "runs_on", "needs")
_size = read.quantity(BITS, most="64GiB")


def read_pipelines(top: Table, agents: Sequence[Agent], timing: Timing) -> dict[str, Pipeline]:
    section = top.table("pipelines", None)
    if len(section.values) > MAX_PIPELINES:
        top.fail("pipelines", f"at most {MAX_PIPELINES} pipelines are allowed")
    return {
        name: _pipeline(name, section.table(name, _PIPELINE_KEYS), agents, timing)
        for name in sorted(section)
    }


def _pipeline(name: str, table: Table, agents: Sequence[Agent], timing: Timing) -> Pipeline:
    groups = sorted({agent.name for agent in agents} | {agent.kind for agent in agents})
    named = table.get("owners", read.listed(read.one_of([*groups, ANY], "agent or class"), 1))
    owners = [agent for agent in agents if {agent.name, agent.kind, ANY} & set(named)]
    required = table.get("required", read.flag, False)
    submitted = INPUT in table.values
    if required and submitted:
        table.fail(INPUT, "a required pipeline recurs by itself, so it takes no input")
    for key in ("per_cycle", "reward_level"):
        if key in table.values and (required or submitted):
            table.fail(key, "it applies only to a pipeline that is optional and has no input")

    section = table.table("tasks", None)
    if not 0 < len(section.values) <= MAX_TASKS:
        table.fail("tasks", f"a pipeline has 1 to {MAX_TASKS} tasks")
    names = [*section, INPUT] if submitted else list(section)
    tasks = {}
    for task in sorted(section):
        if task in (INPUT, RESULT):
            section.fail(task, "this name is reserved; choose another")
        entry = section.table(task, _TASK_KEYS)
        tasks[task] = _task(task, entry, names, agents, groups, required)
        for owner in owners:
            if not any(tasks[task].allows(agent, owner.name) for agent in agents):
                entry.fail("time", f"no agent can run it for {owner.name}; give its class a time")
    needed = {need for task in tasks.values() for need in task.needs}
    for task in sorted(set(tasks) - needed) if required else ():
        if not all(tasks[task].allows(owner, owner.name) for owner in owners):
            section.fail(
                task, "a required pipeline must end on its owner, so that it knows the outcome"
            )
    if submitted:
        tasks |= _built_in_tasks(table, tasks, owners)

    expiry_s = timing.period_s * (1 if required else _OPTIONAL_EXPIRY_CYCLES)
    shortest, longest = (
        f"{cycles * timing.period_s:f}".rstrip("0").rstrip(".") + "s"
        for cycles in (1, _MAX_RECURRING_EXPIRY_CYCLES)
    )
    return Pipeline(
        name=name,
        owners=tuple(owner.name for owner in owners),
        tasks=_in_order(table, tasks),
        required=required,
        per_cycle=0 if submitted else table.get("per_cycle", read.integer(1, REWARD_SLOTS), 1),
        reward_level=table.get("reward_level", read.integer(0, REWARD_LEVELS), 1),
        expiry_s=table.get(
            "expiry", read.quantity(SECONDS, shortest, "365d" if submitted else longest), expiry_s
        ),
    )


def _task(
    name: str,
    table: Table,
    names: Sequence[str],
    agents: Sequence[Agent],
    groups: Sequence[str],
    required: bool,
) -> TaskSpec:
    classes = sorted({agent.kind for agent in agents})

    def by_class(key: str, reader: read.Reader[float]) -> dict[str, float]:
        if isinstance(table.values.get(key), dict):
            row = table.table(key, classes)
            return {kind: row.get(kind, reader) for kind in row}
        return dict.fromkeys(classes, table.get(key, reader))

    if required and "reward" in table.values:
        table.fail("reward", "a required pipeline earns no reward; remove the key")
    return TaskSpec(
        name=name,
        time_s=by_class("time", read.quantity(SECONDS, "1ms", "1d")),
        energy_j=by_class("energy", read.quantity(JOULES)) if "energy" in table.values else {},
        product_bits=table.get("product", _size, 0),
        reward=table.get("reward", read.number(0, 1e6), 0 if required else 1),
        runs_on=table.get("runs_on", read.one_of([OWNER, ANY, *groups], "place"), OWNER),
        needs=tuple(dict.fromkeys(table.get("needs", read.listed(read.one_of(names, "task")), ()))),
    )


def _built_in_tasks(
    table: Table, tasks: dict[str, TaskSpec], owners: Sequence[Agent]
) -> dict[str, TaskSpec]:
    needed = {need for task in tasks.values() for need in task.needs}
    last = tuple(name for name in tasks if name not in needed)
    if INPUT not in needed:
        table.fail(INPUT, f'no task reads it; give one needs = ["{INPUT}"]')
    if len(last) > 1:
        table.fail("tasks", f"a job has one result, but nothing needs {' or '.join(last)}")
    source = TaskSpec(INPUT, {}, {}, table.get(INPUT, _size), 0, OWNER, ())
    # The answer is worth as much again as the work, or plans would leave it on a helper.
    reward = max(1, sum(task.reward for task in tasks.values()))
    times = {owner.kind: 0.001 for owner in owners}
    sink = replace(source, name=RESULT, time_s=times, product_bits=0, reward=reward, needs=last)
    return {INPUT: source, RESULT: sink}


def _in_order(table: Table, tasks: dict[str, TaskSpec]) -> dict[str, TaskSpec]:
    try:
        order = list(TopologicalSorter({n: task.needs for n, task in tasks.items()}).static_order())
    except CycleError as error:
        loop = " needs ".join(reversed(error.args[1]))
        table.fail("tasks", f"the tasks form a cycle ({loop}); remove one of these needs")
    return {name: tasks[name] for name in order}
