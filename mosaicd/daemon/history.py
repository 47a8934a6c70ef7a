"""Keeps what events leave behind: counters, the history of cycles, and tasks' output."""

from collections import Counter, deque

import trio

from mosaicd import events
from mosaicd.daemon.histogram import Histogram
from mosaicd.events import Row
from mosaicd.execution.event_bus import EventBus, Notice
from mosaicd.execution.ledger import KEPT_ROWS, Ledger
from mosaicd.fleet.model import RESULT

_MAX_ACTIVITIES = 200  # of one cycle
_STATUSES = {events.TaskDone: "done", events.TaskFailed: "failed", events.TaskMissed: "missed"}


class History:
    def __init__(self, ledger: Ledger, bus: EventBus) -> None:
        self._ledger = ledger
        self._bus = bus
        self.counters: Counter[str] = Counter()
        self.current: Row = {"activities": []}
        self.cycles = deque(ledger.newest("history"), KEPT_ROWS["history"])  # newest first
        self.solved: events.Solved | None = None
        self.overruns: dict[str, tuple[float, float]] = {}  # by task: measured, declared
        self.troubles: dict[str, tuple[float, str]] = {}  # the latest of each kind, and when
        self.job_latencies: dict[str, Histogram] = {}  # by pipeline
        self.task_times: dict[str, Histogram] = {}
        self._execute_starts = 0.0
        self._in_contingency = False
        self._ended_idle = False  # the current cycle has, and so is not stored

    def notice(self, notice: Notice) -> None:
        self.counters[notice.event.kind] += 1
        try:
            self._keep(notice)
        except OSError as error:
            self._trouble("disk", f"the state folder cannot be written: {error}")

    def _keep(self, notice: Notice) -> None:
        match event := notice.event:
            case events.TaskDone() | events.TaskFailed() | events.TaskMissed():
                self._keep_task(notice, event)
            case events.JobDone():
                pipeline = event.job.split("/")[1]
                self.job_latencies.setdefault(pipeline, Histogram()).add(event.took_s)
            case events.JobFailed():
                advice = f"see `mosaicctl jobs {event.job}`, mend the cause and submit it again"
                self._trouble("job", f"job {event.job} failed: {event.reason}; {advice}")
            case events.TransferEnded():
                status = "done" if event.done else "failed"
                self._add_activity(notice, event.direction, status, event.took_s)
            case events.CycleStarted():
                self._begin_cycle(notice)
            case events.Solved():
                self.solved = event
                self.current["solve_s"] = event.took_s
                if event.failure:
                    self.counters["solver_failed"] += 1
                    self._trouble("solver", f"the solver failed: {event.failure}")
            case events.PlanSettled():
                self._execute_starts = notice.monotonic_s
                self.current |= {key: notice.row[key] for key in ("agents", "objective", "source")}
                if isinstance(event, events.PlanAdopted) and self._in_contingency:
                    self._in_contingency = False
                    self._bus.emit(events.ContingencyLeft())
            case events.ContingencyEntered():
                self._in_contingency = True
                self._execute_starts = self._execute_starts or notice.monotonic_s
            case events.CycleEnded():
                self._keep_cycle(notice, event)
            case events.DiskFailed():
                self._trouble("disk", f"the state folder cannot be written: {event.reason}")
            case events.StateDamaged():
                self._trouble("damage", event.reason)
            case events.HookFailed():
                self._trouble("hook", f"the {event.hook} hook failed: {event.reason}")
            case events.PlanRejected():
                self._trouble("plan", f"the checker rejected a plan from {event.reason}")

    def _begin_cycle(self, notice: Notice) -> None:
        """A cycle with nothing planned ends early, and submitted jobs may run in the rest of it."""
        before = self.current
        is_unstored = self._ended_idle and before["activities"]
        self.current = {"cycle": notice.cycle, "time": notice.time, "activities": []}
        self._execute_starts = 0
        self._ended_idle = False
        if is_unstored:
            self._ledger.append("history", before)

    def _keep_cycle(self, notice: Notice, event: events.CycleEnded) -> None:
        self.counters[f"cycles_{event.mode}"] += 1
        kept = ("mode", "reason", "plan_digest", "required_done")
        self.current |= {key: notice.row[key] for key in kept}
        self.cycles.appendleft(self.current)
        self._ended_idle = not (self.current["activities"] or event.reason)
        if not self._ended_idle:  # an idle agent writes nothing
            self._ledger.append("history", self.current)

    def _keep_task(
        self, notice: Notice, event: events.TaskDone | events.TaskFailed | events.TaskMissed
    ) -> None:
        status = _STATUSES[type(event)]
        if isinstance(event, events.TaskMissed):
            self._add_activity(notice, "run", status, 0)
            return
        self._add_activity(notice, "run", status, event.took_s)
        self.overruns.pop(event.task, None)
        if isinstance(event, events.TaskFailed):
            advice = f"see `mosaicctl logs {event.task} --owner {event.owner}`"
            self._trouble("task", f"{event.task} of {event.job} failed: {event.reason}; {advice}")
        elif event.task != RESULT:
            self.task_times.setdefault(event.task, Histogram()).add(event.took_s)
            # Starting a process and storing its product take a bit.
            if event.took_s > 1.05 * event.declared_s + 0.1:
                self.overruns[event.task] = event.took_s, event.declared_s
        if event.output or status == "failed":
            kept = ("agent", "cycle", "time", "job", "task", "output", "reason")
            self._ledger.append("logs", {k: notice.row.get(k) for k in kept} | {"status": status})

    def _add_activity(self, notice: Notice, kind: str, status: str, took_s: float) -> None:
        activities = self.current["activities"]
        if len(activities) < _MAX_ACTIVITIES:
            end_s = notice.monotonic_s - self._execute_starts if self._execute_starts else 0
            span = {"start_s": round(end_s - took_s, 3), "end_s": round(end_s, 3)}
            kept = ("job", "task", "peer", "reason", "reward")
            facts = {key: notice.row[key] for key in kept if key in notice.row}
            activities.append({"kind": kind, "status": status} | span | facts)

    def _trouble(self, kind: str, text: str) -> None:
        self.troubles[kind] = trio.current_time(), text
