"""Who holds this board's processors, and who gives way to whom."""

import heapq
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from mosaicd.dispatch.context import Context
from mosaicd.dispatch.instructions import PauseRun, ResumeRun, StartRun, StopRun, TimeOutRun
from mosaicd.dispatch.states import DROPPED, FAILED, PAUSED, READY, RUNNING, TaskState, Tracked
from mosaicd.fleet.model import CPU
from mosaicd.fleet.units import show_time

MAX_YIELDED = 8  # overdue runs that are paused at once; each still holds its memory
MAX_LOAD_S = 600.0  # after which an import is taken to hang
_CLAIM_MEMORY_S = 5.0
_YIELD_FACTOR = 4  # an overdue run waits this many times as long as it has run, then has a turn

Uses = Mapping[str, int]


class Rank(IntEnum):
    """A run may be paused for one of a lower number."""

    PLANNED = 0
    OWN = 1  # this agent's submitted jobs, and others' tasks that only it can run
    FAVOUR = 2  # others' tasks that their owners could place elsewhere
    OVERDUE = 3  # far past its estimate, so it may be hanging; or needless


@dataclass(eq=False)
class TaskRun(Tracked):
    """One task on this board's processors."""

    state: TaskState = field(default=READY, kw_only=True)
    number: int
    uses: Uses
    rank: Rank
    estimate_s: float
    limit_s: float  # of running time
    priority: int = 0
    pausable: bool = False
    patience_s: float = math.inf  # the running time after which it is overdue
    overdue: bool = False
    timed_out: bool = False
    since: float = 0  # its last start, pause or resumption
    earlier_s: float = 0  # running time before `since`
    loading_s: float = 0  # spent on an import, which says nothing of the task. At most, until known

    @property
    def standing(self) -> Rank:
        return Rank.OVERDUE if self.overdue else self.rank

    def ran_s(self, now: float) -> float:
        return self.earlier_s + (now - self.since if self.state is RUNNING else 0)

    def worked_s(self, now: float) -> float:
        return max(0, self.ran_s(now) - self.loading_s)

    def left_s(self, now: float) -> float:
        """A guess. One that is past its estimate is taken to need half of the excess again."""
        left_s = self.estimate_s - self.ran_s(now)
        return left_s if left_s >= 0 else -left_s / 2


class Processors:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.runs: dict[int, TaskRun] = {}
        self._claimed = 0.0  # the share of recent time in which a favour would have had no room
        self._claimed_at = context.now
        self._is_claimed = False

    def count(self, kind: str) -> int:
        return self._context.setup.processors.get(kind, 0)

    def busy(self, kind: str) -> int:
        return sum(run.uses.get(kind, 0) for run in self.runs.values() if run.state is RUNNING)

    def slots(self, uses: Uses) -> int:
        """How many such tasks the board can run side by side."""
        return min(self.count(kind) // wanted for kind, wanted in uses.items())

    def can_start(self, uses: Uses, rank: Rank, priority: int = 0) -> bool:
        return self._to_pause(uses, rank, priority) is not None

    def can_spare(self, uses: Uses, wanted: Uses) -> bool:
        """Whether a task that wants some processors would find them, beside a new pinned run."""
        pinned = [run for run in self.runs.values() if run.rank > Rank.PLANNED and not run.pausable]
        return all(
            count + wanted[kind] + sum(run.uses.get(kind, 0) for run in pinned) <= self.count(kind)
            for kind, count in uses.items()
            if kind in wanted
        )

    def start(self, run: TaskRun, instruction: StartRun) -> None:
        """Pauses what stands in its way. If that is not enough, the run shares its processors."""
        self._pause(self._to_pause(run.uses, run.rank, run.priority) or ())
        run.move(RUNNING)
        run.since = self._context.now
        self.runs[run.number] = run
        self._context.do(instruction)

    def note_loading(self, number: int, is_loading: bool) -> None:
        if run := self.runs.get(number):
            run.loading_s = MAX_LOAD_S if is_loading else run.ran_s(self._context.now)

    def release(self, run: TaskRun, state: TaskState) -> None:
        """The run has ended. Its running time is final."""
        run.earlier_s = run.ran_s(self._context.now)
        run.move(state)
        del self.runs[run.number]

    def stop(self, run: TaskRun, reason: str, *, failed: bool = False) -> None:
        self.release(run, FAILED if failed else DROPPED)
        self._context.do(StopRun(run.number, reason, failed))

    def resume(self, rank: Rank) -> None:
        """Let paused runs of this standing go on, oldest first, as far as there is room."""
        for run in [run for run in self.runs.values() if run.state is PAUSED]:
            if run.standing is not rank:
                continue
            if self.can_start(run.uses, rank, run.priority):
                self.go_on(run)

    def pause(self, run: TaskRun) -> None:
        self._pause([run])

    def go_on(self, run: TaskRun) -> None:
        """Resume a paused run, and pause what stands in its way."""
        self._pause(self._to_pause(run.uses, run.standing, run.priority) or ())
        run.move(RUNNING)
        run.since = self._context.now
        self._context.do(ResumeRun(run.number))

    def review(self) -> None:
        """Note which runs are overdue, and time out those that have reached their limit."""
        now = self._context.now
        for run in self.runs.values():
            if now >= self._standing_changes_at(run):
                run.overdue = not run.overdue
                run.patience_s = 1.5 * run.worked_s(now)
            if now >= self._limit_at(run):
                reason = f"it ran past its limit of {show_time(run.limit_s)}, which `timeout` sets"
                self._context.do(TimeOutRun(run.number, reason))
                run.timed_out = True

    def note_claims(self) -> float:
        """Call this after each change. Returns the share of time lately with no room for more."""
        now = self._context.now
        weight = 1 - math.exp((self._claimed_at - now) / _CLAIM_MEMORY_S)
        self._claimed += weight * (self._is_claimed - self._claimed)
        self._claimed_at = now
        ahead = (run for run in self.runs.values() if run.standing < Rank.FAVOUR)
        self._is_claimed = sum(run.uses.get(CPU, 0) for run in ahead) >= self.count(CPU)
        return self._claimed

    def deadline(self) -> float:
        runs = self.runs.values()
        return min(
            (min(self._limit_at(run), self._standing_changes_at(run)) for run in runs),
            default=math.inf,
        )

    def free_in_s(
        self, kind: str, rank: Rank, queued: Iterable[tuple[int, float]] = ()
    ) -> list[float]:
        """How soon each processor of a kind is free for a task of `rank`, soonest first.

        `queued` is more work that goes ahead of it: the processors and the time of each piece.
        """
        now = self._context.now
        ahead = [run for run in self.runs.values() if run.standing <= rank or not run.pausable]
        ahead.sort(key=lambda run: run.state is PAUSED)
        work = [(run.uses.get(kind, 0), run.left_s(now)) for run in ahead]
        times_s = [0.0] * self.count(kind)
        book(times_s, [*work, *queued])
        return sorted(times_s)

    def _limit_at(self, run: TaskRun) -> float:
        if run.state is not RUNNING or run.timed_out:
            return math.inf
        excused_s = run.loading_s if run.pausable else 0  # or required work would wait for it
        return run.since + run.limit_s + excused_s - run.earlier_s

    def _standing_changes_at(self, run: TaskRun) -> float:
        if run.state is RUNNING and not run.overdue:
            return run.since + run.patience_s + run.loading_s - run.earlier_s
        if run.state is PAUSED and run.overdue:
            return run.since + _YIELD_FACTOR * run.earlier_s
        return math.inf

    def _to_pause(self, uses: Uses, rank: Rank, priority: int) -> list[TaskRun] | None:
        """The runs that must give way to a new one. None if there can be no room for it."""
        short = {kind: wanted + self.busy(kind) - self.count(kind) for kind, wanted in uses.items()}
        chosen = []
        if max(short.values()) > 0:
            for run in self._giving_way(rank, priority):
                if any(short.get(kind, 0) > 0 for kind in run.uses):
                    chosen.append(run)
                    short = {kind: lack - run.uses.get(kind, 0) for kind, lack in short.items()}
        return chosen if max(short.values()) <= 0 else None

    def _giving_way(self, rank: Rank, priority: int) -> list[TaskRun]:
        """The least important first, and of equals the newest."""
        yielded = sum(run.overdue and run.state is PAUSED for run in self.runs.values())

        def gives_way(run: TaskRun) -> bool:
            if run.state is not RUNNING or not run.pausable or run.standing <= rank:
                return False
            if rank is Rank.PLANNED or run.rank is Rank.OVERDUE:
                return True
            return yielded < MAX_YIELDED if run.overdue else run.priority <= priority

        runs = filter(gives_way, reversed(self.runs.values()))
        return sorted(runs, key=lambda run: (-run.standing, run.priority))

    def _pause(self, runs: Iterable[TaskRun]) -> None:
        for run in runs:
            run.earlier_s = run.ran_s(self._context.now)
            run.since = self._context.now
            run.move(PAUSED)
            self._context.do(PauseRun(run.number))


def book(times_s: list[float], work: Iterable[tuple[int, float]]) -> None:
    """Give each piece of work, in turn, the processors that are free first. `times_s` is a heap."""
    for wanted, time_s in work:
        taken = [heapq.heappop(times_s) for _ in range(min(wanted, len(times_s)))]
        for _ in taken:
            heapq.heappush(times_s, taken[-1] + time_s)
