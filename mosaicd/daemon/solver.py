"""Solves in a child process, which can be killed and replaced while the daemon carries on."""

import contextlib
import math
import pickle
import subprocess
import sys
from dataclasses import dataclass, field, replace
from typing import NoReturn, Protocol

import trio

from mosaicd.client.protocol import read_exactly
from mosaicd.daemon.question import Answer, Question
from mosaicd.dispatch.processors import MAX_LOAD_S
from mosaicd.execution.processes import Guarded, describe_exit, guarded
from mosaicd.execution.wakeup import Condition

_RESTART_S = 0.2


@dataclass
class Solve:
    """A question that has been put to the solver. Its answer fills in as it improves."""

    question: Question
    answer: Answer = field(default_factory=Answer)
    over: trio.Event = field(default_factory=trio.Event)


class Solver(Protocol):
    async def run(self) -> None: ...
    async def solve(self, solve: Solve) -> None:
        """Returns when the solve is over. Cancel it to stop early."""


class SolverProcess:
    def __init__(self) -> None:
        self._waiting: Solve | None = None
        self._asked: Solve | None = None  # the latest that a child has been given
        self._changed = Condition()
        self._life = trio.CancelScope()

    async def solve(self, solve: Solve) -> None:
        self._waiting = solve
        self._changed.notify()
        try:
            await solve.over.wait()
        finally:
            self._waiting = None
            # A child that is still loading is spared, or on a slow board none would ever finish.
            if solve is self._asked and not solve.over.is_set():
                self._life.cancel()

    async def run(self) -> NoReturn:
        """Keeps a child ready, so that loading SCIP takes nothing from the plan phase."""
        command = [sys.executable, "-P", "-m", "mosaicd.daemon.solver_child"]
        while True:
            with trio.CancelScope() as self._life, contextlib.suppress(OSError):
                async with guarded(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
                    await self._serve(child)
            await trio.sleep(_RESTART_S)

    async def _serve(self, child: Guarded) -> None:
        assert child.stdout is not None
        self._life.relative_deadline = MAX_LOAD_S
        has_loaded = bool(await child.stdout.receive_some(1))
        self._life.deadline = math.inf
        while True:
            await self._changed.until(lambda: self._waiting and not self._waiting.over.is_set())
            solve = self._waiting
            assert solve is not None
            if has_loaded and child.poll() is not None:
                return  # it died while idle, so its successor gets the question
            self._asked = solve
            try:
                await _ask(child, solve)
            except (trio.BrokenResourceError, EOFError):
                failure = f"the solver ended with {describe_exit(await child.wait())}"
                solve.answer = replace(solve.answer, failure=failure)
                solve.over.set()
                return
            solve.over.set()


async def _ask(child: Guarded, solve: Solve) -> None:
    assert child.stdin is not None and child.stdout is not None
    recv = child.stdout.receive_some
    await child.stdin.send_all(pickle.dumps(solve.question))
    final = False
    while not final:
        size = int.from_bytes(await read_exactly(recv, 4))
        final, solve.answer = pickle.loads(await read_exactly(recv, size))
