"""Keeps what events leave behind: counters, the history of cycles, and tasks' output."""

from collections import Counter, deque
from typing import Any

import trio

from mosaicd.execution.events import Event, Events
from mosaicd.execution.ledger import KEPT_ROWS, Ledger, LedgerError

_MAX_ACTIVITIES = 200  # of one cycle


class Journal:
    def __init__(self, ledger: Ledger, events: Events) -> None:
        self._ledger, self._events = ledger, events
        self.counters: Counter[str] = Counter()
        self.current: dict[str, Any] = {"activities": []}
        self.history = deque(ledger.newest("history"), KEPT_ROWS["history"])  # newest first
        self.solve_s: float | None = None
        self.overruns: dict[str, tuple[float, float]] = {}  # by task: measured, declared
        self.troubles: dict[str, tuple[float, str]] = {}  # the latest of each kind, and when
        self._execute_starts = 0.0
        self._in_contingency = False

    def notice(self, event: Event) -> None:
        self.counters[event["event"]] += 1
        try:
            self._keep(event)
        except LedgerError as error:
            self._trouble("disk", f"the state folder cannot be written: {error}")

    def _keep(self, event: Event) -> None:
        match event["event"]:
            case "cycle_started":
                self.current = {"cycle": event["cycle"], "time": event["time"], "activities": []}
                self._execute_starts = 0
            case "solved":
                self.solve_s = self.current["solve_s"] = event["took_s"]
                if event["failure"]:
                    self.counters["solver_failed"] += 1
                    self._trouble("solver", f"the solver failed: {event['failure']}")
            case "plan_adopted" | "plan_held":
                self._execute_starts = event["monotonic_s"]
                self.current |= {key: event[key] for key in ("agents", "objective", "source")}
                if event["event"] == "plan_adopted" and self._in_contingency:
                    self._in_contingency = False
                    self._events.emit("contingency_left")
            case "contingency_entered":
                self._in_contingency = True
                self._execute_starts = self._execute_starts or event["monotonic_s"]
            case "task_done" | "task_failed" | "task_missed" | "transfer":
                self._activity(event)
            case "cycle_ended":
                self.counters[f"cycles_{event['mode']}"] += 1
                self.current |= {
                    k: event[k] for k in ("mode", "reason", "plan_digest", "required_done")
                }
                self.history.appendleft(self.current)
                if self.current["activities"] or event["reason"]:  # an idle agent writes nothing
                    self._ledger.append("history", self.current)
            case "disk_failed":
                self._trouble("disk", f"the state folder cannot be written: {event['reason']}")
            case "hook_failed":
                self._trouble("hook", f"the {event['hook']} hook failed: {event['reason']}")
            case "plan_rejected":
                self._trouble("plan", f"the checker rejected a plan from {event['reason']}")

    def _activity(self, event: Event) -> None:
        is_task = event["event"] != "transfer"
        end_s = event["monotonic_s"] - self._execute_starts
        entry = {
            "kind": "run" if is_task else event["direction"],
            "status": event["event"][5:] if is_task else "done" if event["done"] else "failed",
            "start_s": round(end_s - event.get("took_s", 0), 3),
            "end_s": round(end_s, 3),
        } | {key: event[key] for key in ("job", "task", "peer", "reason", "reward") if key in event}
        if len(self.current["activities"]) < _MAX_ACTIVITIES:
            self.current["activities"].append(entry)
        if not is_task or "took_s" not in event:
            return
        task, took_s, declared_s = event["task"], event["took_s"], event["declared_s"]
        self.overruns.pop(task, None)
        # Starting a process and storing its product take a bit.
        if entry["status"] == "done" and took_s > 1.05 * declared_s + 0.1:
            self.overruns[task] = took_s, declared_s
        if entry["status"] == "failed":
            self._trouble("task", f"{task} of {event['owner']} failed: {event['reason']}")
        if event["output"] or entry["status"] == "failed":
            kept = ("agent", "cycle", "time", "job", "task", "output", "reason")
            self._ledger.append(
                "logs", {k: event.get(k) for k in kept} | {"status": entry["status"]}
            )

    def _trouble(self, kind: str, text: str) -> None:
        self.troubles[kind] = trio.current_time(), text
