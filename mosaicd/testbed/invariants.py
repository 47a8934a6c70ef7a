"""What must hold in every run, whatever goes wrong. Each check reads what really happened."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from mosaicd.consensus.clusters import anchors
from mosaicd.consensus.problem import alone_s
from mosaicd.consensus.world import Job
from mosaicd.execution.events import Event
from mosaicd.execution.products import file_name
from mosaicd.testbed.director import Trace
from mosaicd.testbed.faults import Fault
from mosaicd.testbed.terrain import Pair

MAX_LISTED = 100  # of each kind
_OWN_FAULTS = ("stop", "clock_step", "fail_task", "overrun_task")


def violations(trace: Trace) -> list[str]:
    checks = (pinned, inputs, expiry, custody, one_at_a_time, progress, convergence)
    return [
        f"{check.__name__}: {text}" for check in checks for text in list(check(trace))[:MAX_LISTED]
    ]


def _of(trace: Trace, *kinds: str) -> list[Event]:
    return [event for event in trace.events if event["event"] in kinds]


def pinned(trace: Trace) -> Iterator[str]:
    """A pinned task never runs twice, and no task runs away from the agents allowed it."""
    fleet, starts = trace.scenario.fleet, Counter[tuple[str, str]]()
    for event in _of(trace, "task_started"):
        job, task = Job.parse(event["job"]), event["task"]
        spec = fleet.pipelines[job.pipeline].tasks[task]
        starts[event["job"], task] += 1
        if not spec.allows(fleet.by_name[event["agent"]], job.owner):
            yield f"{task} of {job} ran on {event['agent']}"
        if starts[event["job"], task] == 2 and fleet.pinned(spec, job.owner):
            yield f"{task} of {job} ran twice"


def inputs(trace: Trace) -> Iterator[str]:
    """The bytes that a task reads are those that its own job's earlier tasks wrote."""
    made = {
        (e["job"], e.get("task", "input"), e["digest"])
        for e in _of(trace, "task_done", "job_submitted")
    }
    for event in _of(trace, "task_started"):
        job = Job.parse(event["job"])
        for need in trace.scenario.fleet.pipelines[job.pipeline].tasks[event["task"]].needs:
            if (event["job"], need, event["inputs"].get(need)) not in made:
                yield f"{event['task']} of {job} ran on {event['agent']} without the right {need}"


def _expiries(trace: Trace) -> dict[str, float]:
    """By the true clock, from when the owner began the cycle that gave rise to the job."""
    fleet, expiries = trace.scenario.fleet, {}
    opened: dict[tuple[str, int], float] = {}
    for event in trace.events:
        if event["event"] == "cycle_started":
            opened[event["agent"], event["cycle"]] = event["monotonic_s"]
        elif event["event"] in ("task_started", "job_submitted") and event["job"] not in expiries:
            job = Job.parse(event["job"])
            now_s: float = event["monotonic_s"]
            born_s = opened.get((job.owner, job.cycle), now_s)
            if event["event"] == "job_submitted":
                born_s = now_s + fleet.timing.period_s
            expiries[event["job"]] = born_s + fleet.pipelines[job.pipeline].expiry_s
    return expiries


def expiry(trace: Trace) -> Iterator[str]:
    expiries = _expiries(trace)
    for event in _of(trace, "task_started"):
        if (late_s := event["monotonic_s"] - expiries[event["job"]]) > 0:
            yield f"{event['task']} of {event['job']} started {late_s:.1f} s after its job expired"


def custody(trace: Trace) -> Iterator[str]:
    """A product that was handed over stays on some disk until it is used or expires.

    Required jobs are apart: their owner keeps its own products, and helpers' copies may go.
    """
    fleet, expiries = trace.scenario.fleet, _expiries(trace)
    used_s: dict[tuple[str, str], float] = {}
    for event in _of(trace, "task_started", "task_done"):
        job = Job.parse(event["job"])
        spec = fleet.pipelines[job.pipeline].tasks[event["task"]]
        if event["event"] == "task_done" or fleet.pinned(spec, job.owner):  # it gets one try
            used_s.setdefault((event["job"], event["task"]), event["monotonic_s"])
    handed_s: dict[tuple[str, str], float] = {}
    for event in _of(trace, "transfer", "product_posted"):
        if event.get("done", True):
            handed_s.setdefault((event["job"], event["task"]), event["monotonic_s"])
    unseen = {(e["job"], e["task"]) for e in _of(trace, "product_posted")}
    unseen |= set(handed_s) - {(e["job"], e["task"]) for e in _of(trace, "product_received")}

    for (name, task), since_s in handed_s.items():
        job = Job.parse(name)
        pipeline = fleet.pipelines[job.pipeline]
        uses_s = [used_s.get((name, spec.name), math.inf) for spec in pipeline.consumers(task)]
        until_s = min(max(uses_s, default=0), expiries.get(name, 0) - fleet.timing.period_s)
        for audit in trace.audits if not pipeline.required else ():
            if since_s < audit.time_s < until_s - fleet.timing.broadcast_s:
                found = file_name(job, task) in audit.files or (name, task) in audit.in_bundles
                # The store of a stopped daemon cannot be read; a later audit will tell.
                if not found and (audit.all_stores_read or (name, task) not in unseen):
                    yield f"the product of {task} of {job} was nowhere at {audit.time_s:.0f} s"
                    break


def one_at_a_time(trace: Trace) -> Iterator[str]:
    """An agent computes, sends or receives one thing at a time, and is sent to once it listens."""
    rounding_s = trace.scenario.fleet.timing.step_s / 100
    free_s: dict[str, float] = defaultdict(lambda: -math.inf)
    for event in _of(trace, "task_done", "task_failed", "transfer"):
        agent, start_s = event["agent"], event["monotonic_s"] - event["took_s"]
        if start_s < free_s[agent] - rounding_s:
            yield f"{agent} began {event['task']} of {event['job']} at {start_s:.1f} s while busy"
        free_s[agent] = event["monotonic_s"]
    starts = _of(trace, "transfer_started")
    listening_s = {
        (e["agent"], e["cycle"], e["job"], e["number"]): e["monotonic_s"]
        for e in reversed(starts)
        if e["direction"] == "receive"
    }
    for e in starts:
        since_s = listening_s.get((e["peer"], e["cycle"], e["job"], e["number"]), math.inf)
        if e["direction"] == "send" and e["monotonic_s"] < since_s:
            yield f"{e['agent']} sent {e['task']} of {e['job']} before {e['peer']} was listening"


def _disturbs(fault: Fault, from_s: float, until_s: float, period_s: float) -> bool:
    # A daemon needs a moment to start. After a clock step it still has a misaligned cycle to end.
    lingers_s = period_s if fault.kind in ("clock_step", "overrun_task") else period_s / 4
    return fault.start_s < until_s and fault.end_s + lingers_s > from_s


def progress(trace: Trace) -> Iterator[str]:
    """An agent free of faults of its own for two cycles finishes each required pipeline in them."""
    fleet = trace.scenario.fleet
    period_s, done = fleet.timing.period_s, defaultdict(set)
    for event in _of(trace, "task_done"):
        job = Job.parse(event["job"])
        done[job.owner, job.pipeline, math.floor(event["monotonic_s"] / period_s)].add(
            event["task"]
        )
    for agent in fleet.agents:
        own = [fault for fault in trace.faults if agent.name in fault.agents]
        levels = [0] + [int(fault.amount) for fault in own if fault.kind == "battery"]
        if max(alone_s(fleet, agent, level) for level in levels) > fleet.timing.horizon_s + 1e-9:
            continue  # it was never able to; `mosaicctl check` says so
        own = [fault for fault in own if fault.kind in _OWN_FAULTS]
        for cycle in range(math.floor(trace.end_s / period_s + 1e-6) - 1):
            if any(_disturbs(f, cycle * period_s, (cycle + 2) * period_s, period_s) for f in own):
                continue
            for pipeline in fleet.owned(agent.name):
                last = {task for task in pipeline.tasks if not pipeline.consumers(task)}
                both = (done[agent.name, pipeline.name, c] for c in (cycle, cycle + 1))
                if pipeline.required and not any(last <= tasks for tasks in both):
                    yield f"{agent.name} missed {pipeline.name} in cycles {cycle} and {cycle + 1}"


def convergence(trace: Trace) -> Iterator[str]:
    """Two cycles after the last fault began or ended, connected agents share one plan.

    Where there are clusters, each plan is held by all that it covers, and no two neighbours that
    could form a cluster both work alone.
    """
    fleet, timing = trace.scenario.fleet, trace.scenario.fleet.timing
    if trace.scenario.noise.loss:
        return  # a fault that never ends
    plans = {
        (event["agent"], math.floor(event["monotonic_s"] / timing.period_s)): event
        for event in _of(trace, "plan_adopted")
    }
    lasting = ("stop", "cut", "partition")  # these only change who is connected
    for cycle in range(math.floor(trace.end_s / timing.period_s + 1e-6)):
        opens_s = cycle * timing.period_s
        calm_s, agreed_s = (
            opens_s - 2 * timing.period_s,
            opens_s + timing.period_s - timing.execute_s,
        )
        faults = [f for f in trace.faults if f.kind != "battery" and f.start_s <= agreed_s]
        if any(
            f.end_s > calm_s
            and (f.kind not in lasting or f.start_s > calm_s or f.end_s <= agreed_s)
            for f in faults
        ):
            continue
        changes = [links for at_s, links in trace.topologies if at_s <= agreed_s]
        if any(opens_s - timing.broadcast_s < at_s <= agreed_s for at_s, _ in trace.topologies[1:]):
            continue  # agents moved in or out of range just then
        stopped = {f.agents[0] for f in faults if f.kind == "stop" and f.active(opens_s)}
        for group in _components([n for n in fleet.by_name if n not in stopped], changes[-1]):
            digests = {name: plans.get((name, cycle), {}).get("plan_digest") for name in group}
            for name in group:
                plan = plans.get((name, cycle))
                fellows = plan["agents"] if plan and fleet.clustered else group
                if plan is None or any(digests.get(other) != digests[name] for other in fellows):
                    yield f"{name} and its fellows held different plans in cycle {cycle}"
                    break
            alone = [n for n in group if plans.get((n, cycle), {}).get("agents") == [n]]
            for pair in _components(alone, changes[-1]):
                if len(pair) > 1 and not {fleet.by_name[n].index for n in pair} <= anchors(fleet):
                    yield f"{' and '.join(pair[:2])} both worked alone in cycle {cycle}"


def _components(names: list[str], links: frozenset[Pair]) -> Iterator[list[str]]:
    while names:
        group = names[:1]
        for a in group:
            group += [b for b in names if b not in group and (a, b) in links and (b, a) in links]
        names = [name for name in names if name not in group]
        yield group
