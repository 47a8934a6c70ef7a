"""When this board races a helper, to find out whether it is still the slower of the two.

A board that loses its jobs during a slow spell has no other way to show that the spell is over.
"""

import math
from dataclasses import dataclass

from mosaicd.dispatch.context import Context
from mosaicd.dispatch.estimates import Estimates
from mosaicd.dispatch.submitted.helpers import FIRST_PROBE_S, MAX_PROBE_PAUSE_S, PROBE_GAIN
from mosaicd.dispatch.submitted.jobs import Lane
from mosaicd.dispatch.submitted.options import Option

_RECOVERING = 0.95  # a mean that has fallen to this share is worth the next trial at once


@dataclass
class _Trial:
    mean_s: float  # of the task on this board, at its slowest in these trials
    next_at: float = -math.inf
    pause_s: float = FIRST_PROBE_S


class Retrials:
    def __init__(self, context: Context, estimates: Estimates) -> None:
        self._context = context
        self._estimates = estimates
        self._trials: dict[tuple[str, str], _Trial] = {}  # by pipeline and task

    def take_turn(self, lane: Lane, here: Option, chosen: Option) -> bool:
        """Whether the board has once been quick enough to win, and has not just tried in vain."""
        context = self._context
        setup = context.setup
        spec = context.fleet.pipelines[lane.pipeline].tasks[lane.task]
        learned = self._estimates.find(lane.pipeline, spec, setup.me.name, setup.me.kind)
        if learned is None or learned.shortest_s is None:
            return False
        saved_s = (learned.mean_s - learned.shortest_s) * setup.capability.time
        if not here.cost_s - saved_s < PROBE_GAIN * chosen.cost_s < PROBE_GAIN * here.cost_s:
            return False
        trial = self._trials.get((lane.pipeline, lane.task))
        if trial is None or learned.mean_s < _RECOVERING * trial.mean_s:
            trial = _Trial(learned.mean_s)
            self._trials[lane.pipeline, lane.task] = trial
        trial.mean_s = max(trial.mean_s, learned.mean_s)
        if context.now < trial.next_at:
            return False
        trial.next_at = context.now + chosen.cost_s + trial.pause_s
        trial.pause_s = min(2 * trial.pause_s, MAX_PROBE_PAUSE_S)
        return True
