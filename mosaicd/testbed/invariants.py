"""What must hold in every run, whatever goes wrong. Each check reads what really happened."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from mosaicd.consensus.clusters import anchors
from mosaicd.consensus.problem import alone_s
from mosaicd.consensus.world import Job
from mosaicd.events import Row
from mosaicd.execution.products import file_name
from mosaicd.execution.runners import simulated_product
from mosaicd.fleet.model import CPU
from mosaicd.testbed.director import Trace
from mosaicd.testbed.faults import OUTAGES, Fault
from mosaicd.testbed.job_figures import ENDINGS
from mosaicd.testbed.terrain import Pair

MAX_LISTED = 100  # of each kind
_OWN_FAULTS = (*OUTAGES, "clock_step", "fail_task", "overrun_task")


def violations(trace: Trace) -> list[str]:
    checks = (pinned, inputs, expiry, custody, one_at_a_time, progress, convergence, endings)
    return [
        f"{check.__name__}: {text}" for check in checks for text in list(check(trace))[:MAX_LISTED]
    ]


def _of(trace: Trace, *kinds: str) -> list[Row]:
    return [event for event in trace.events if event["event"] in kinds]


def pinned(trace: Trace) -> Iterator[str]:
    """A pinned task never runs twice, and no task runs away from the agents allowed it."""
    fleet = trace.scenario.fleet
    starts = Counter[tuple[str, str]]()
    for event in _of(trace, "task_started"):
        job = Job.parse(event["job"])
        task = event["task"]
        spec = fleet.pipelines[job.pipeline].tasks[task]
        starts[event["job"], task] += 1
        if not spec.allows(fleet.by_name[event["agent"]], job.owner):
            yield f"{task} of {job} ran on {event['agent']}"
        if starts[event["job"], task] == 2 and fleet.pinned(spec, job.owner):
            yield f"{task} of {job} ran twice"


def _made(trace: Trace) -> set[tuple[str, str, str]]:
    """The job, task and digest of each product.

    A daemon may be killed between storing one and saying so. If the task was simulated, what it
    should have written is known all the same.
    """
    made = {(e["job"], e["task"], e["digest"]) for e in _of(trace, "task_done")}
    runs = Counter((e["job"], e["task"]) for e in _of(trace, "task_started"))
    ends = _of(trace, "task_done", "task_failed", "task_cancelled")
    cut_off = runs - Counter((e["job"], e["task"]) for e in ends)
    for name, task in cut_off:
        job = Job.parse(name)
        spec = trace.scenario.fleet.pipelines[job.pipeline].tasks[task]
        digest = hashlib.sha256()
        for block in simulated_product(job, task, round(spec.product_bits / 8)):
            digest.update(block)
        made.add((name, task, digest.hexdigest()))
    return made


def inputs(trace: Trace) -> Iterator[str]:
    """The bytes that a task reads are those that its own job's earlier tasks wrote."""
    made = _made(trace)
    for event in _of(trace, "job_submitted"):
        made |= {(event["job"], name, digest) for name, digest in event["inputs"].items()}
    for event in _of(trace, "task_started"):
        job = Job.parse(event["job"])
        for need in trace.scenario.fleet.pipelines[job.pipeline].tasks[event["task"]].needs:
            if (event["job"], need, event["inputs"].get(need)) not in made:
                yield f"{event['task']} of {job} ran on {event['agent']} without the right {need}"


def _expiries(trace: Trace) -> dict[str, float]:
    """By the true clock, from when the owner began the cycle that gave rise to the job."""
    fleet = trace.scenario.fleet
    expiries = {}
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
        expiry_s = expiries[event["job"]]
        late_s = event["monotonic_s"] - expiry_s
        if late_s > _allowed_s(trace, event) and not _was_unknowable(trace, event["job"], expiry_s):
            yield f"{event['task']} of {event['job']} started {late_s:.1f} s after its job expired"


def _allowed_s(trace: Trace, event: Row) -> float:
    """A helper learns a submitted job's lifetime from a bundle, which knows no flight time."""
    if event["agent"] == event["owner"]:
        return 1e-3
    return 1e-3 + 2 * max((f.noise.delay_s + f.noise.jitter_s for f in trace.faults), default=0)


def _was_unknowable(trace: Trace, job: str, expiry_s: float) -> bool:
    """Whether, while the job lived, a board lost count of time: both of its clocks were upset."""
    fleet = trace.scenario.fleet
    born_s = expiry_s - fleet.pipelines[Job.parse(job).pipeline].expiry_s - fleet.timing.period_s
    steps = [fault for fault in trace.faults if fault.kind == "clock_step"]
    return any(
        step.agents == loss.agents and step.start_s <= _back_s(trace, loss) and step.end_s >= born_s
        for loss in trace.faults
        if loss.kind in ("reboot", "damage_ledger") and loss.start_s < expiry_s
        for step in steps
    )


def _back_s(trace: Trace, outage: Fault) -> float:
    """When the daemon started again, which another outage may have put off."""
    starts = (e for e in _of(trace, "started") if e["agent"] in outage.agents)
    return min(
        (e["monotonic_s"] for e in starts if e["monotonic_s"] >= outage.end_s - 1e-3),
        default=math.inf,
    )


def _is_damaged(trace: Trace, from_s: float, until_s: float, agent: str | None = None) -> bool:
    """Whether a ledger was damaged in that time, so that what only it held may be gone."""
    damage = (f for f in trace.faults if f.kind == "damage_ledger" and agent in (None, *f.agents))
    return any(fault.start_s <= until_s and _back_s(trace, fault) >= from_s for fault in damage)


def endings(trace: Trace) -> Iterator[str]:
    """Every accepted job ends exactly once: with its last task's product, or with a reason."""
    fleet = trace.scenario.fleet
    expiries = _expiries(trace)
    made = _made(trace)
    ended = defaultdict(list)
    for event in _of(trace, *ENDINGS):
        ended[event["job"]].append(event)
    for event in _of(trace, "job_submitted"):
        job = event["job"]
        last_task = fleet.pipelines[Job.parse(job).pipeline].last_task
        if len(ended[job]) > 1:
            yield f"{job} ended {len(ended[job])} times"
        for ending in ended[job]:
            if ending["event"] == "job_done" and (job, last_task, ending["digest"]) not in made:
                yield f"the result of {job} is not what its {last_task} wrote"
            elif ending["event"] != "job_done" and not ending["reason"]:
                yield f"{job} ended with neither a result nor a reason"
        outages = (f for f in trace.faults if f.kind in OUTAGES and event["agent"] in f.agents)
        due_s = max([expiries[job], *(fault.end_s for fault in outages)]) + fleet.timing.broadcast_s
        excused = _is_damaged(trace, event["monotonic_s"], due_s, event["agent"])
        excused = excused or _was_unknowable(trace, job, expiries[job])
        if not ended[job] and due_s < trace.end_s and not excused:
            yield f"{job} never ended"


def custody(trace: Trace) -> Iterator[str]:
    """A product that was handed over stays on some disk until it is used or expires.

    Required jobs are apart: their owner keeps its own products, and helpers' copies may go.
    """
    fleet = trace.scenario.fleet
    expiries = _expiries(trace)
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
                found = found or _is_damaged(trace, since_s - fleet.timing.period_s, audit.time_s)
                found = found or _was_unknowable(trace, name, expiries[name])
                # The store of a stopped daemon cannot be read; a later audit will tell.
                if not found and (audit.all_stores_read or (name, task) not in unseen):
                    yield f"the product of {task} of {job} was nowhere at {audit.time_s:.0f} s"
                    break


def one_at_a_time(trace: Trace) -> Iterator[str]:
    """Planned work takes no more than an agent's processors and its one radio.

    With one processor and the paper's rules, that is one thing at a time. An agent is sent to only
    once it listens.
    """
    fleet = trace.scenario.fleet
    rounding_s = fleet.timing.step_s / 100
    edges = []
    before_pause_s: defaultdict[tuple[str, str, str], float] = defaultdict(float)
    for event in _of(
        trace, "task_paused", "task_done", "task_failed", "task_cancelled", "transfer"
    ):
        pipeline = fleet.pipelines[Job.parse(event["job"]).pipeline]
        uses = pipeline.tasks[event["task"]].uses
        if event["event"] == "transfer":
            uses = {"/radio": 1} if fleet.concurrent_radio else {"/radio": 1, CPU: 1}
        took_s = event["took_s"]
        run = event["agent"], event["job"], event["task"]
        if event["event"] == "task_paused":
            before_pause_s[run] += took_s
        elif event["event"] != "transfer":
            took_s -= before_pause_s.pop(run, 0)
        if not pipeline.submitted and took_s > rounding_s:
            edges.append((event["monotonic_s"] - took_s + rounding_s, 1, event, uses))
            edges.append((event["monotonic_s"], -1, event, uses))
    taken = Counter[tuple[str, str]]()
    for time_s, change, event, uses in sorted(edges, key=lambda edge: edge[:2]):
        agent = event["agent"]
        for kind, count in uses.items():
            taken[agent, kind] += change * count
            if change > 0 and taken[agent, kind] > trace.scenario.processors[agent].get(kind, 1):
                yield f"{agent} was busy, yet began {event['job']} at {time_s:.1f} s"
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
    lingers_s = period_s * {"clock_step": 1, "overrun_task": 1, "reload": 2}.get(fault.kind, 0.25)
    return fault.start_s < until_s and fault.end_s + lingers_s > from_s


def progress(trace: Trace) -> Iterator[str]:
    """An agent free of faults of its own finishes each required pipeline in any two cycles.

    Where the fleet file guarantees every cycle, it does so in each.
    """
    fleet = trace.scenario.fleet
    if trace.scenario.task_scatter:
        return  # its own tasks may take too long, which no guarantee covers
    period_s = fleet.timing.period_s
    offset_s = trace.scenario.offset_s
    span = 1 if fleet.timing.every_cycle else 2
    done = defaultdict(set)
    for event in _of(trace, "task_done"):
        job = Job.parse(event["job"])
        cycle = math.floor((event["monotonic_s"] - offset_s) / period_s)
        done[job.owner, job.pipeline, cycle].add(event["task"])
    for agent in fleet.agents:
        own = [fault for fault in trace.faults if agent.name in fault.agents]
        levels = [0] + [int(fault.amount) for fault in own if fault.kind == "battery"]
        needed_s = max(alone_s(fleet, agent, fleet.capability(level)) for level in levels)
        if needed_s > fleet.timing.horizon_s + 1e-9:
            continue  # it was never able to; `mosaicctl check` says so
        own = [fault for fault in own if fault.kind in _OWN_FAULTS]
        for cycle in range(trace.cycles_ended - span + 1):
            until_s = (cycle + span) * period_s + offset_s
            if any(_disturbs(fault, cycle * period_s, until_s, period_s) for fault in own):
                continue
            for pipeline in fleet.owned(agent.name):
                last = {task for task in pipeline.tasks if not pipeline.consumers(task)}
                cycles = range(cycle, cycle + span)
                if pipeline.required and not any(
                    last <= done[agent.name, pipeline.name, c] for c in cycles
                ):
                    yield f"{agent.name} missed {pipeline.name} in cycles {list(cycles)}"


def convergence(trace: Trace) -> Iterator[str]:
    """Two cycles after the last fault began or ended, connected agents share one plan.

    Where there are clusters, each plan is held by all that it covers, and no two neighbours that
    could form a cluster both work alone.
    """
    fleet = trace.scenario.fleet
    timing = fleet.timing
    if trace.scenario.noise.loss or not trace.scenario.weather.is_calm:
        return  # a fault that never ends
    plans = {
        (event["agent"], math.floor(event["monotonic_s"] / timing.period_s)): event
        for event in _of(trace, "plan_adopted")
    }
    lasting = (*OUTAGES, "cut", "partition")  # these only change who is connected
    for cycle in range(trace.cycles_ended):
        opens_s = cycle * timing.period_s
        calm_s = opens_s - 2 * timing.period_s
        agreed_s = opens_s + timing.lead_s
        faults = [
            f for f in trace.faults if f.kind not in ("battery", "poison") and f.start_s <= agreed_s
        ]
        if any(
            f.end_s > calm_s
            and (f.kind not in lasting or f.start_s > calm_s or f.end_s <= agreed_s)
            for f in faults
        ):
            continue
        changes = [links for at_s, links in trace.topologies if at_s <= agreed_s]
        if any(opens_s - timing.broadcast_s < at_s <= agreed_s for at_s, _ in trace.topologies[1:]):
            continue  # agents moved in or out of range just then
        stopped = {f.agents[0] for f in faults if f.kind in OUTAGES and f.active(opens_s)}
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
