"""Processes that are started ahead of their tasks, so that a task does not wait for one."""

import contextlib
import os
import socket
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import trio

from mosaicd.dispatch.processors import MAX_LOAD_S
from mosaicd.execution.processes import Guarded, keep_end, open_guard

_WORKER = str(Path(__file__).with_name("_worker.py"))
_MAX_READS = 32  # in one go, so that a task that never stops printing holds nothing up


@dataclass(eq=False)
class Worker:
    """A guard that runs commands, or one with a Python function loaded under it."""

    guard: Guarded
    channel: socket.socket  # to the function
    output: int  # the pipe that it prints to
    log: bytearray = field(default_factory=bytearray)
    life: trio.CancelScope = field(default_factory=trio.CancelScope)
    started_at: float = field(default_factory=trio.current_time)
    served: bool = False
    loaded: bool = False  # its function has been imported

    def may_yet_load(self) -> bool:
        return not self.loaded and trio.current_time() < self.started_at + MAX_LOAD_S

    def read_output(self) -> bool:
        """Take in what it has printed so far. Returns whether more may come."""
        for _ in range(_MAX_READS):
            try:
                data = os.read(self.output, 1 << 16)
            except BlockingIOError:
                break
            if not data:
                return False
            keep_end(self.log, data)
        return True


class Pool:
    """Keeps `size` workers. It grows for runs that are paused, and then keeps up to twice that."""

    def __init__(
        self, nursery: trio.Nursery, folder: Path, function: str, size: int, grace_s: float
    ) -> None:
        """With no `function`, its workers run commands."""
        self._nursery = nursery
        self._folder = folder
        self._function = function
        self._size = size
        self._grace_s = grace_s
        self._idle: list[Worker] = []
        self._count = 0  # starting, idle or taken
        self._starting: list[trio.Event] = []
        self._refill()

    async def take(self) -> Worker:
        """Raises OSError if no process can be started."""
        while self._idle or self._starting:
            if not self._idle:
                await self._starting[0].wait()
                continue
            worker = self._idle.pop()
            # One whose function failed to load is used, since its output says why.
            died_idle = self._function and worker.served and worker.guard.poll() is not None
            if worker.guard.is_alive and not died_idle:
                return worker
            self.retire(worker)
        self._count += 1
        fresh: Worker = await self._nursery.start(self._live)
        return fresh

    def give_back(self, worker: Worker) -> None:
        self._idle.append(worker)
        self._idle.sort(key=lambda worker: worker.served)  # a new one may still be loading
        if len(self._idle) > 2 * self._size:
            self.retire(self._idle.pop(0))

    def retire(self, worker: Worker) -> None:
        """End it and whatever it is running."""
        worker.life.cancel()
        self._count -= 1
        self._refill()

    def close(self) -> None:
        """Workers that are busy end when their tasks do."""
        self._size = 0
        while self._idle:
            self.retire(self._idle.pop())

    def _refill(self) -> None:
        while self._count < self._size:
            self._count += 1
            self._starting.append(trio.Event())
            self._nursery.start_soon(self._warm, self._starting[-1])

    async def _warm(self, started: trio.Event) -> None:
        with contextlib.suppress(OSError):  # out of memory or of files; `take` tries again
            self.give_back(await self._nursery.start(self._live))
        self._starting.remove(started)
        started.set()

    async def _live(self, task_status: trio.TaskStatus[Worker]) -> None:
        async with contextlib.AsyncExitStack() as stack:
            try:
                worker = await self._start(stack)
                await trio.lowlevel.checkpoint_if_cancelled()  # or nobody would ever give it back
            except BaseException:
                self._count -= 1
                raise
            task_status.started(worker)
            with worker.life:
                while worker.read_output():
                    await trio.lowlevel.wait_readable(worker.output)
                await trio.sleep_forever()

    async def _start(self, stack: contextlib.AsyncExitStack) -> Worker:
        ours, theirs = socket.socketpair()
        stack.enter_context(ours).setblocking(False)
        with theirs:
            output, printed = os.pipe()
            stack.callback(os.close, output)
            os.set_blocking(output, False)
            pipes = {"stdin": subprocess.DEVNULL, "stdout": printed, "stderr": printed}
            passed = [theirs.fileno()] if self._function else []
            try:
                opening = open_guard(grace_s=self._grace_s, pass_fds=passed, **pipes)
                guard = await stack.enter_async_context(opening)
            finally:
                os.close(printed)
        if self._function:
            command = [sys.executable, "-P", "-u", _WORKER, str(passed[0]), self._function]
            guard.start(command, cwd=self._folder, handed_over=passed)
        return Worker(guard, ours, output)
