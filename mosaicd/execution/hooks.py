"""Runs the user's hook commands beside the cycle, never in its way."""

import json
import sys
from collections.abc import Callable

import trio

from mosaicd.execution.events import Event, Events
from mosaicd.execution.processes import describe_exit, run_logged
from mosaicd.fleet.agent_file import AgentFile

MAX_WAITING = 32  # for each kind of event


class Hooks:
    """Each kind of event has its own queue, so its hook sees them in order and blocks no other."""

    def __init__(
        self, file: Callable[[], AgentFile], events: Events, nursery: trio.Nursery
    ) -> None:
        self._file, self._events, self._nursery = file, events, nursery
        self._queues: dict[str, trio.MemorySendChannel[Event]] = {}

    def notice(self, event: Event) -> None:
        kind = event["event"]
        if kind not in self._file().hooks:
            return
        if kind not in self._queues:
            self._queues[kind], waiting = trio.open_memory_channel[Event](MAX_WAITING)
            self._nursery.start_soon(self._drain, waiting)
        try:
            self._queues[kind].send_nowait(event)
        except trio.WouldBlock:
            self._events.emit("hook_failed", hook=kind, reason="too many events are waiting")

    async def _drain(self, waiting: trio.MemoryReceiveChannel[Event]) -> None:
        async for event in waiting:
            file, kind, log = self._file(), event["event"], bytearray()
            command = [
                word.replace("{python}", sys.executable) for word in file.hooks.get(kind, ())
            ]
            if not command:
                continue
            reason = f"it ran for more than {file.hook_timeout_s:g} s"
            with trio.move_on_after(file.hook_timeout_s):
                try:
                    stdin, env = json.dumps(event).encode() + b"\n", {"MOSAIC_EVENT": kind}
                    code = await run_logged(command, file.path.parent, env, log, stdin)
                    reason = describe_exit(code) if code else ""
                except OSError as error:
                    reason = str(error)
            if reason:
                if output := log[-200:].decode(errors="replace").strip():
                    reason += f": {output}"
                self._events.emit("hook_failed", hook=kind, reason=reason)
