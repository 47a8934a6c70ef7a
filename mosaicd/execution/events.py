"""What the daemon did, as it happens. Logs, hooks, history and the testbed all read this."""

from collections.abc import Callable
from typing import Any

import trio

Event = dict[str, Any]


class Events:
    def __init__(self, agent: str, wall_s: Callable[[], float]) -> None:
        self._agent, self._wall_s = agent, wall_s
        self.cycle: int | None = None
        self.listeners: list[Callable[[Event], None]] = []  # none may block

    def emit(self, kind: str, **fields: object) -> None:
        event: Event = {
            "event": kind,
            "agent": self._agent,
            "cycle": self.cycle,
            "time": round(self._wall_s(), 3),
            "monotonic_s": round(trio.current_time(), 4),
            **fields,
        }
        for listener in tuple(self.listeners):
            listener(event)
