"""Writes events as one plain line each, with the priorities that journald reads."""

import contextlib
import json
import os
import time

from mosaicd.events import CycleEnded, Solved
from mosaicd.execution.event_bus import Notice

_ERROR, _WARNING, _INFO, _DEBUG = 3, 4, 6, 7
_PRIORITIES = {
    **dict.fromkeys(("disk_failed", "reload_failed", "listen_failed", "state_damaged"), _ERROR),
    **dict.fromkeys(("task_failed", "task_missed", "hook_failed", "plan_rejected"), _WARNING),
    **dict.fromkeys(("contingency_entered", "clock_stepped", "product_refused"), _WARNING),
    **dict.fromkeys(("job_failed", "helper_avoided"), _WARNING),
    **dict.fromkeys(("started", "stopping", "reloaded", "cycle_ended", "contingency_left"), _INFO),
    **dict.fromkeys(("peer_found", "peer_lost", "peer_excluded", "job_done", "job_expired"), _INFO),
}
_LEFT_OUT = ("event", "agent", "time", "monotonic_s", "idle", "steps", "inputs", "output", "digest")


def log_line(notice: Notice, *, verbose: bool) -> None:
    has_failed = isinstance(notice.event, Solved) and notice.event.failure
    priority = _WARNING if has_failed else _PRIORITIES.get(notice.event.kind, _DEBUG)
    # The journal is on the disk too, so a cycle with no work leaves no line.
    is_idle = isinstance(notice.event, CycleEnded) and notice.event.idle
    if (priority == _DEBUG or is_idle) and not verbose:
        return
    event = notice.row
    fields = [
        f"{key}={value if isinstance(value, str) and value.isalnum() else json.dumps(value)}"
        for key, value in event.items()
        if key not in _LEFT_OUT and value not in (None, "")
    ]
    # The journal stamps lines itself.
    stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime(event["time"]))
    prefix = f"<{priority}>" if _to_journal() else stamp
    _write(2, prefix + " ".join([event["event"], *fields]))


def log_fatal(failure: BaseException) -> None:
    prefix = f"<{_ERROR}>" if _to_journal() else ""
    _write(2, f"{prefix}mosaicd: {failure}")


def log_json(notice: Notice) -> None:
    _write(1, json.dumps(notice.row))


def _write(descriptor: int, line: str) -> None:
    """A full disk or a closed pipe costs the line, and must not stop the robot."""
    data = line.encode(errors="replace") + b"\n"
    with contextlib.suppress(OSError):
        while data:
            data = data[os.write(descriptor, data) :]


def _to_journal() -> bool:
    stat = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stat.st_dev}:{stat.st_ino}"
