"""Whether a pinned task of a submitted job, which cannot be paused, fits beside required work."""

from collections.abc import Callable

from mosaicd.consensus.problem import alone_s, longest_unpaused_s
from mosaicd.dispatch.context import Context
from mosaicd.dispatch.estimates import Estimates
from mosaicd.dispatch.processors import Uses
from mosaicd.fleet.model import TaskSpec


class UnpausedRuns:
    def __init__(
        self, context: Context, estimates: Estimates, clear_until: Callable[[Uses], float]
    ) -> None:
        """`clear_until` says until when required work can do without some processors."""
        self._context = context
        self._estimates = estimates
        self._clear_until = clear_until

    def fits_now(self, pipeline: str, spec: TaskSpec) -> bool:
        """Whether a run that starts now should end before required work must start."""
        return self._context.now + self._time_s(pipeline, spec) <= self._clear_until(spec.uses)

    def never_fits(self, pipeline: str, spec: TaskSpec) -> bool:
        return self._time_s(pipeline, spec) > self._longest_s(spec)

    def _time_s(self, pipeline: str, spec: TaskSpec) -> float:
        """A mean that kept the task from ever running could never be corrected."""
        setup = self._context.setup
        about = pipeline, spec, setup.me.name, setup.me.kind
        usual_s = self._estimates.time_s(*about) * setup.capability.time
        least_s = self._estimates.least_s(*about) * setup.capability.time
        return max(usual_s, least_s) if usual_s <= self._longest_s(spec) else least_s

    def _longest_s(self, spec: TaskSpec) -> float:
        setup = self._context.setup
        required_s = alone_s(setup.fleet, setup.me, setup.capability)
        return longest_unpaused_s(setup.fleet, setup.me, setup.processors, spec, required_s)
