"""Puts together this agent's record for a cycle."""

import math
from collections.abc import Collection, Iterator

import trio

from mosaicd.consensus.problem import whole_steps_s
from mosaicd.consensus.record import (
    MAX_AVOIDED,
    MAX_DEMANDS,
    MAX_LESSONS,
    Caution,
    Demand,
    Extension,
    Lesson,
    Record,
    to_level,
)
from mosaicd.consensus.world import Job
from mosaicd.daemon.neighbourhood import Neighbourhood
from mosaicd.daemon.settings import Settings
from mosaicd.dispatch.estimates import Learned
from mosaicd.execution.carried import CarriedJobs
from mosaicd.execution.driver import Driver
from mosaicd.fleet.model import CPU, Pipeline, TaskSpec

_SHAKEN_CYCLES = 4  # how long a stalled transfer counts against the links
_SCATTER = 0.06  # a spread beyond this share of a task's time, and half a step, upsets plans
_MIN_RUNS = 2
_IN_USE_CYCLES = 20  # a task that has not run here for longer may leave the record
_TIME_ERROR = 0.1  # a learned time or size replaces the declared one if they differ by this share
_SIZE_ERROR = 0.25


class Recorder:
    def __init__(
        self, driver: Driver, settings: Settings, links: Neighbourhood, carried: CarriedJobs
    ) -> None:
        self._driver = driver
        self._dispatcher = driver.dispatcher
        self._fleet = driver.setup.fleet
        self._me = driver.setup.me
        self._settings = settings
        self._links = links
        self._carried = carried
        self._required = [p for p in self._fleet.owned(self._me.name) if p.required]
        self._shaken_until = -math.inf
        self._runs: dict[int, tuple[int, float]] = {}  # of each task: how many, and the last when

    def rewards(self) -> tuple[int, ...]:
        return self._settings.reward_levels(self._fleet, self._me.name)

    def note_disturbance(self) -> None:
        """A planned transfer has stalled, or come late."""
        self._shaken_until = trio.current_time() + _SHAKEN_CYCLES * self._fleet.timing.period_s

    def record(self, cycle: int, generation: int, busy: Collection[Job], *, wary: bool) -> Record:
        """`busy` are the jobs that the cycle before is still working on."""
        extension = Extension(
            wary=wary,
            drained=self._settings.drained,
            generation=generation % (1 << 24),
            carried=self._carried.carried(cycle, busy),
            forecasts=self._links.forecasts(cycle),
            caution=self.caution(),
            avoided=self._avoided(),
            processors=self._processors(),
            versions=self._versions(),
            lessons=tuple(self._lessons())[:MAX_LESSONS],
            demands=tuple(self._demands())[:MAX_DEMANDS],
            fading=self._links.are_fading(),
        )
        levels = self._links.levels()
        return Record(levels, self._settings.capability, self.rewards(), extension.trimmed())

    def caution(self) -> Caution:
        if not self._required:
            return Caution.NONE
        tasks = {task for pipeline in self._required for task in pipeline.tasks}
        shaken = trio.current_time() < self._shaken_until or self._links.are_fading()
        if self._fleet.timing.every_cycle or shaken or self._dispatcher.blame.has_doubts(tasks):
            return Caution.GUARDED
        step_s = self._fleet.timing.step_s
        for pipeline, _, learned in self._own_lessons():
            scatters = learned.spread_s > max(_SCATTER * learned.mean_s, step_s / 4)
            if scatters and not pipeline.submitted:
                return Caution.HURRIED
        return Caution.NONE

    def _avoided(self) -> bytes:
        fleet = self._fleet
        tasks = {task for p in fleet.owned(self._me.name) if p.per_cycle for task in p.tasks}
        names = {s.agent for s in self._dispatcher.blame.current() if s.task in tasks}
        others = (fleet.by_name[name].index for name in names & fleet.by_name.keys())
        return bytes(sorted(set(others) - {self._me.index})[:MAX_AVOIDED])

    def _processors(self) -> tuple[int, ...]:
        processors = self._driver.setup.processors
        counts = {kind: processors.get(kind, 0) for kind in self._fleet.processor_kinds}
        is_default = {kind: count for kind, count in counts.items() if count} == {CPU: 1}
        return () if is_default else tuple(counts.values())

    def _versions(self) -> tuple[tuple[int, bytes], ...]:
        stamps = self._driver.setup.stamps
        return tuple(
            (number, stamps[task].version)
            for (pipeline, task), number in self._fleet.task_numbers.items()
            if task in stamps and stamps[task].version and self._fleet.pipelines[pipeline].per_cycle
        )

    def _demands(self) -> Iterator[Demand]:
        numbers = {name: number for number, name in enumerate(self._fleet.pipelines)}
        for stream in self._dispatcher.jobs.demand.read(trio.current_time()):
            if stream.pipeline in numbers:
                levels = to_level(stream.jobs_per_s), to_level(max(1, stream.input_bytes))
                yield Demand(numbers[stream.pipeline], *levels, stream.priority)

    def _lessons(self) -> Iterator[Lesson]:
        """Only what would change a plan, so a fleet that is as declared floods nothing more."""
        now = trio.current_time()
        for pipeline, spec, learned in self._own_lessons():
            number = self._fleet.task_numbers[pipeline.name, spec.name]
            unknown = learned.runs, -math.inf if pipeline.submitted else now
            runs, ran_at = self._runs.get(number, unknown)
            ran_at = now if runs != learned.runs else ran_at
            self._runs[number] = learned.runs, ran_at
            in_use = now - ran_at < _IN_USE_CYCLES * self._fleet.timing.period_s
            # Optional work that plans leave out for being slow would never get to show otherwise.
            may_be_shunned = not pipeline.required and learned.mean_s > learned.declared_s
            expires = pipeline.submitted or may_be_shunned
            if learned.runs < _MIN_RUNS or (expires and not in_use):
                continue
            size = learned.product_bytes or 0
            declared_bytes = spec.product_bits / 8
            size_differs = abs(size - declared_bytes) > max(_SIZE_ERROR * declared_bytes, 1000)
            time_differs = self._time_differs(pipeline, learned)
            if time_differs or size_differs:
                time_s = to_level(learned.mean_s) if time_differs else None
                yield Lesson(number, time_s, to_level(max(size, 1)) if size_differs else None)

    def _time_differs(self, pipeline: Pipeline, learned: Learned) -> bool:
        """Whether a learned time is further from the declared one than chance would put it."""
        timing = self._fleet.timing
        error_s = abs(learned.mean_s - learned.declared_s)
        if error_s <= max(_TIME_ERROR * learned.declared_s, 2 * learned.spread_s):
            return False
        steps_s = {whole_steps_s(timing, time_s) for time_s in (learned.mean_s, learned.declared_s)}
        return pipeline.submitted or (len(steps_s) > 1 and error_s > timing.step_s / 2)

    def _own_lessons(self) -> Iterator[tuple[Pipeline, TaskSpec, Learned]]:
        me = self._me
        for pipeline in self._fleet.pipelines.values():
            for spec in pipeline.tasks.values():
                if learned := self._dispatcher.estimates.find(
                    pipeline.name, spec, me.name, me.kind
                ):
                    yield pipeline, spec, learned
