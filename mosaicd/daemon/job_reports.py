"""How this agent's submitted jobs stand, in words and rows for `jobs`, `submit` and `status`."""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import islice

import msgspec

from mosaicd.consensus.world import Job
from mosaicd.daemon.service import Service
from mosaicd.daemon.stamps import differ
from mosaicd.dispatch.dispatcher import Dispatcher
from mosaicd.dispatch.messages import Phase
from mosaicd.dispatch.states import PAUSED, PLACED, READY
from mosaicd.dispatch.submitted.jobs import OwnJob
from mosaicd.dispatch.submitted.owner import first_tasks
from mosaicd.events import Row
from mosaicd.execution.desk import Terms
from mosaicd.execution.job_table import OPEN, JobRow
from mosaicd.fleet.model import RESULT, Pipeline, TaskSpec
from mosaicd.fleet.table import suggest
from mosaicd.fleet.units import show_time

STATES = ("waiting", "running", "done", "failed", "cancelled", "expired")
_MAX_SHOWN = 3  # troubles of one kind
_MAX_LEARNED = 200
_MAX_LOOKED_AT = 256  # open jobs, in search of one that is failing
Blocked = Mapping[tuple[str, str], tuple[Job, str]]  # by pipeline and task: a job, and why
_PHASES = {
    Phase.UNKNOWN: "on its way",
    Phase.AWAITING: "on its way",
    Phase.QUEUED: "queued there",
    Phase.RUNNING: "running",
    Phase.REPLIED: "on its way back",
}


def pages(
    service: Service, pipeline: str | None, states: Collection[str], last: int
) -> Iterator[list[Row]]:
    """The newest `last` jobs that match, newest first."""
    for state in set(states) - set(STATES):
        raise ValueError(f'there is no state "{state}"; {suggest(state, STATES)}')
    stored = {OPEN if state in ("waiting", "running") else state for state in states}
    blocked = blocked_tasks(service)
    before = math.inf
    while last and (found := service.driver.desk.table.page(before, pipeline, stored)):
        before = found[-1][0]
        rows = (describe(service, row, blocked) for _, row in found if row)
        page = [row for row in rows if not states or row["state"] in states][:last]
        last -= len(page)
        yield page


def describe(service: Service, row: JobRow, blocked: Blocked, *, story: bool = False) -> Row:
    dispatcher = service.driver.dispatcher
    record = row.record
    name = Job.parse(record.job)
    job = dispatcher.jobs.opened.get(name)
    progress = job.progress if job else record.progress
    episodes = [msgspec.structs.asdict(episode) for episode in progress.story] if progress else []
    state = row.state
    agent = episodes[-1]["agent"] if episodes else None
    if state == "done":
        agent = next((e["agent"] for e in reversed(episodes) if e["outcome"] == "done"), None)
    elif state == OPEN:
        current = list(_under_way(dispatcher, job)) if job else []
        episodes += current
        state = "running" if current else "waiting"
        agent = current[0]["agent"] if current else None
    reason = record.reason or None
    described = {
        "job": record.job,
        "pipeline": name.pipeline,
        "state": state,
        "agent": agent,
        "reason": _why_waiting(service, name, blocked) if state == "waiting" else reason,
        "priority": record.priority,
        "submitted": record.submitted,
        "took_s": record.took_s,
    }
    if story:
        described |= {"parameters": record.parameters or {}, "story": episodes}
    return described


def summary(service: Service) -> Row:
    """For `status`. It costs the same however many jobs wait."""
    dispatcher = service.driver.dispatcher
    history = service.history
    running = {job.ticket.job for job, _ in dispatcher.jobs.runs.values()}
    running |= {order.job.ticket.job for order in dispatcher.orders if not order.helper.silent}
    ended = {state: history.counters[f"job_{state}"] for state in STATES[2:]}
    learned = sorted(dispatcher.estimates.learned(), key=lambda entry: -entry.runs)[:_MAX_LEARNED]
    return {
        "jobs": {"waiting": len(dispatcher.jobs.queues.tickets) - len(running)}
        | {"running": len(running)}
        | ended,
        "processors": {
            kind: {"count": count, "busy": dispatcher.processors.busy(kind)}
            for kind, count in service.driver.setup.processors.items()
        },
        "learned": [
            {
                "pipeline": entry.pipeline,
                "task": entry.task,
                "agent": entry.agent,
                "time_s": round(entry.mean_s, 4),
                "spread_s": round(entry.spread_s, 4),
                "product_bytes": entry.product_bytes and round(entry.product_bytes),
                "runs": entry.runs,
            }
            for entry in sorted(learned, key=lambda e: (e.pipeline, e.task, e.agent))
        ],
        "histograms": {
            "job_latency": {name: h.describe() for name, h in history.job_latencies.items()},
            "task_time": {name: h.describe() for name, h in history.task_times.items()},
        },
    }


def warning(service: Service, pipeline: Pipeline, terms: Terms) -> str:
    """Why a job that is about to be accepted will probably not be done in time."""
    dispatcher = service.driver.dispatcher
    life_s = pipeline.expiry_s + service.driver.setup.fleet.timing.period_s
    limit = f"its expiry; raise pipelines.{pipeline.name}.expiry"
    if terms.deadline_s is not None:
        life_s = terms.deadline_s
        limit = "its deadline"
    finish_s: dict[str, float] = {}
    queue_s = 0.0
    for spec in pipeline.tasks.values():
        times_s, jobs_per_s = _speeds(dispatcher, pipeline, spec)
        before_s = max((finish_s[need] for need in spec.needs), default=0)
        finish_s[spec.name] = before_s + min(times_s, default=0)
        if jobs_per_s and pipeline.keep is None:
            ahead = dispatcher.jobs.queues.ahead_of(pipeline.name, terms.priority)
            queue_s = max(queue_s, ahead / jobs_per_s)
    needed_s = queue_s + finish_s[RESULT]
    if needed_s <= life_s:
        return ""
    return f"it needs about {show_time(needed_s)}, and has {show_time(life_s)} until {limit}"


def problems(service: Service) -> Iterator[str]:
    """Jobs that are failing or cannot be placed: which, why, and what to do."""
    dispatcher = service.driver.dispatcher
    for job, reason in islice(blocked_tasks(service).values(), _MAX_SHOWN):
        yield f"job {job} cannot be placed, as {reason}"
    for job, reason in islice(dispatcher.jobs.stranded.items(), _MAX_SHOWN):
        yield f"job {job} cannot go on, as {reason}; wait for that to change, or cancel it"
    yield from islice(_failing(dispatcher), _MAX_SHOWN)


def warnings(service: Service) -> Iterator[str]:
    dispatcher = service.driver.dispatcher
    now = dispatcher.context.now
    for suspicion in islice(dispatcher.blame.current(), _MAX_SHOWN):
        yield (
            f"{suspicion.agent} is avoided for {suspicion.task} for another "
            f"{show_time(suspicion.until - now)}: {suspicion.reason}"
        )
    for grievance in islice(dispatcher.adverts.grievances(), _MAX_SHOWN):
        yield f"{grievance.owner} avoids this agent for {grievance.task}: {grievance.reason}"
    yield from islice(_skews(dispatcher), _MAX_SHOWN)


def _under_way(dispatcher: Dispatcher, job: OwnJob) -> Iterator[Row]:
    now = dispatcher.context.now

    def episode(task: str, agent: str, why: str, outcome: str, *times_s: float) -> Row:
        names = {"task": task, "agent": agent, "why": why, "outcome": outcome}
        keys = ("waited_s", "moved_s", "ran_s")
        return names | {key: round(time_s, 4) for key, time_s in zip(keys, times_s, strict=True)}

    for order in dispatcher.orders.of(job):
        if not order.helper.silent:
            waited_s = order.sent_at - job.tasks[order.task].ready_at
            moved_s = (now if order.arrived_at is None else order.arrived_at) - order.sent_at
            names = order.task, order.helper.name, order.why, _PHASES[order.phase]
            yield episode(*names, waited_s, moved_s, order.ran_s)
    for task in job.tasks.values():
        if task.run:
            outcome = "paused" if task.run.state is PAUSED else "running"
            names = task.name, dispatcher.context.me, task.run_why, outcome
            yield episode(*names, task.run_began_at - task.ready_at, 0, task.run.ran_s(now))


def _speeds(
    dispatcher: Dispatcher, pipeline: Pipeline, spec: TaskSpec
) -> tuple[list[float], float]:
    """A task's time on each agent that may run it, and how many a second they could do together."""
    context = dispatcher.context
    times_s = []
    jobs_per_s = 0.0
    if spec.name == RESULT or dispatcher.estimates.is_guess(pipeline.name, spec):
        return [], 0
    for name in context.places(pipeline.name, spec, context.me):
        helper = dispatcher.helpers.find(name)
        kind = context.fleet.by_name[name].kind
        times_s.append(dispatcher.estimates.time_s(pipeline.name, spec, name, kind))
        processors = context.setup.processors if name == context.me else {}
        if helper and not helper.silent:
            processors = helper.processors
        slots = min(processors.get(kind, 0) // count for kind, count in spec.uses.items())
        jobs_per_s += slots / times_s[-1]
    return times_s, jobs_per_s


def _why_waiting(service: Service, name: Job, blocked: Blocked) -> str | None:
    jobs = service.driver.dispatcher.jobs
    if name in jobs.stranded or not blocked:
        return jobs.stranded.get(name)
    pipeline = service.driver.setup.fleet.pipelines.get(name.pipeline)
    tasks = first_tasks(pipeline) if pipeline else []
    if job := jobs.opened.get(name):
        tasks = [task.name for task in job.tasks.values() if task.state in (READY, PLACED)]
    keys = ((name.pipeline, task) for task in tasks)
    return next((blocked[key][1] for key in keys if key in blocked), None)


def blocked_tasks(service: Service) -> Blocked:
    """The tasks that jobs wait for, and that no agent can run."""
    blocked = {}
    dispatcher = service.driver.dispatcher
    context = dispatcher.context
    waiting = {
        (lane.pipeline, lane.task): q[0].job for lane, q in dispatcher.jobs.queues.lanes.items()
    }
    for order in dispatcher.orders:
        if order.sole and order.helper.silent:
            waiting[order.job.ticket.job.pipeline, order.task] = order.job.ticket.job
    for (name, task), job in waiting.items():
        pipeline = context.fleet.pipelines[name]
        spec = pipeline.tasks[task]
        hindrances = dispatcher.placement.hindrances(pipeline, spec)
        is_own = context.places(name, spec, context.me) == (context.me,)
        is_pinned_here = is_own and context.pinned(name, spec, context.me)
        if all(hindrances.values()):
            causes = "; ".join(f"{a} {why}" for a, why in islice(hindrances.items(), _MAX_SHOWN))
            reason = f"no agent can run {task} now: {causes}. Mend that, or cancel the job"
            blocked[name, task] = job, reason
        elif is_pinned_here and dispatcher.unpaused.never_fits(name, spec):
            reason = (
                f"{task} is pinned, so it cannot be paused, and it is too long to fit beside "
                'required work. Give it runs_on = "any", or add a processor'
            )
            blocked[name, task] = job, reason
    return blocked


def _failing(dispatcher: Dispatcher) -> Iterator[str]:
    for job in islice(dispatcher.jobs.opened.values(), _MAX_LOOKED_AT):
        for task, agents in job.progress.failed_on.items():
            name = job.ticket.job
            outcomes = (e.outcome for e in reversed(job.progress.story) if e.agent == agents[-1])
            yield (
                f"job {name} is failing: {task} failed on {agents[-1]} "
                f"({next(outcomes, 'before a restart')}), and is being tried again; "
                f"see `mosaicctl logs {task}`"
            )


def _skews(dispatcher: Dispatcher) -> Iterator[str]:
    ours = dispatcher.context.setup.stamps
    for helper in dispatcher.helpers:
        for task in sorted(ours.keys() & helper.stamps.keys()):
            theirs = helper.stamps[task]
            if ours[task].version != theirs.version:
                yield f"{task} is not shared with {helper.name}, which has another version of it"
            elif differ(ours[task], theirs):
                yield (
                    f"the script for {task} differs on {helper.name}, so results may too; "
                    f"make them equal, or set tasks.{task}.version in the agent files"
                )
