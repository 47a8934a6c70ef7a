"""Runs each agent as a real mosaicd process."""

import contextlib
import json
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import trio

from mosaicd.client import dial
from mosaicd.daemon.host import TESTBED_CLOCK, FastClock
from mosaicd.execution.events import Event
from mosaicd.execution.processes import describe_exit, guarded, keep_tail
from mosaicd.testbed.crew import TestbedError
from mosaicd.testbed.faults import Fault


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for sock in sockets:
            sock.bind(("127.0.0.1", 0))
        return [sock.getsockname()[1] for sock in sockets]


@dataclass
class _Daemon:
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    loaded: trio.Event = field(default_factory=trio.Event)
    go: trio.Event = field(default_factory=trio.Event)
    ready: trio.Event = field(default_factory=trio.Event)
    gone: trio.Event = field(default_factory=trio.Event)


class ProcessCrew:
    def __init__(
        self,
        nursery: trio.Nursery,
        files: Mapping[str, Path],
        clock: FastClock,
        epoch_s: float,
        faults: Sequence[Fault],
        on_event: Callable[[Event], None],
    ) -> None:
        self._nursery, self._files, self._clock, self._epoch_s = nursery, files, clock, epoch_s
        self._faults, self._on_event = faults, on_event
        self._daemons: dict[str, _Daemon] = {}

    async def load(self, names: Sequence[str]) -> None:
        """Start processes, which then wait for the clock."""
        for name in names:
            self._daemons[name] = _Daemon()
            self._nursery.start_soon(self._attend, name, self._daemons[name])
        for name in names:
            await self._daemons[name].loaded.wait()

    async def start(self, name: str) -> None:
        if name not in self._daemons:
            await self.load([name])
        self._daemons[name].go.set()
        await self._daemons[name].ready.wait()

    async def kill(self, name: str) -> None:
        daemon = self._daemons.pop(name)
        daemon.scope.cancel()
        await daemon.gone.wait()

    async def tell(self, name: str, change: dict[str, Any]) -> None:
        await self._ask(name, "set", **change)

    async def bundle_heads(self, name: str) -> list[bytes]:
        return list((await self._ask(name, "_heads"))["heads"])

    async def _ask(self, name: str, operation: str, **fields: object) -> dict[str, Any]:
        path = self._files[name].parent / "state" / "control.sock"
        async with dial.opened(path, dial.wait_async, operation, None, **fields) as connection:
            return await connection.receive()

    async def _attend(self, name: str, daemon: _Daemon) -> None:
        command = [sys.executable, "-P", "-m", "mosaicd.daemon", "--events"]
        command += ["--config", str(self._files[name])]
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        log = bytearray()
        with daemon.scope:
            async with guarded(command, env={TESTBED_CLOCK: "1"}, **pipes) as process:
                assert process.stdin and process.stdout and process.stderr
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(keep_tail, process.stderr, log)
                    async for event in _events(process.stdout):
                        if event["event"] == "loaded":
                            daemon.loaded.set()
                            await daemon.go.wait()
                            await process.stdin.send_all(self._clock_line(name))
                            continue
                        self._on_event(event)
                        if event["event"] == "ready":
                            daemon.ready.set()
                ended, said = (
                    describe_exit(await process.wait()),
                    log[-2000:].decode(errors="replace"),
                )
            raise TestbedError(f"the daemon of {name} ended with {ended}:\n{said}")
        daemon.gone.set()

    def _clock_line(self, name: str) -> bytes:
        own = [f for f in self._faults if f.kind == "clock_step" and name in f.agents]
        steps = [(f.start_s, f.amount) for f in own] + [(f.end_s, -f.amount) for f in own]
        clock = {"origin": self._clock.origin, "speed": self._clock.speed}
        return json.dumps(clock | {"wall_s": self._epoch_s, "steps": steps}).encode() + b"\n"


async def _events(stream: trio.abc.ReceiveStream) -> AsyncIterator[Event]:
    pending = b""
    async for data in stream:
        *lines, pending = (pending + data).split(b"\n")
        for line in lines:
            yield json.loads(line)
