"""The best checked schedule so far, and how far from it the optimum can be."""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction

from mosaicd.planning.assembly import assemble
from mosaicd.planning.checker import audit
from mosaicd.planning.grid import Grid
from mosaicd.planning.schedule import Schedule, Score
from mosaicd.planning.timelines import Act

# `optimal` means that nothing is better by more than this share of a typical gain.
_TOLERANCE = 1e-6


class Incumbent:
    def __init__(
        self, grid: Grid, unit: float, on_improved: Callable[[Schedule], None] | None
    ) -> None:
        self._grid, self._unit, self._on_improved = grid, unit, on_improved
        self._grain = _grain(grid)
        self._tolerance = _TOLERANCE * unit
        # A schedule is better only if it is better by at least this.
        self.step = max(self._tolerance, self._grain * 0.99)
        self.schedule: Schedule | None = None
        self.score: Score | None = None
        self.bound = math.inf

    @property
    def objective(self) -> float:
        return self.score.objective if self.score else -math.inf

    @property
    def enough(self) -> float:
        """The objective that would be optimal."""
        return self.bound - self.step

    @property
    def settled(self) -> bool:
        """Whether the schedule is proved optimal, or it is proved that there is none."""
        return self.objective >= self.enough

    def offer(self, acts: Iterable[Act]) -> list[str]:
        """Keep the schedule if it is valid and better. Returns its faults."""
        schedule = assemble(self._grid, acts)
        faults, score = audit(self._grid, schedule)
        if not faults and (self.score is None or self._rank(score) > self._rank(self.score)):
            self.schedule, self.score = schedule, score
            if self._on_improved:
                self._on_improved(schedule)
        return faults

    def limit(self, bound: float) -> None:
        """Note that no schedule better than this one has an objective above `bound`."""
        if self._grain > self._tolerance and math.isfinite(bound):
            bound = math.floor(bound / self._grain + 0.005) * self._grain
        self.bound = min(self.bound, max(bound, self.objective))

    def _rank(self, score: Score) -> tuple[int, float, float]:
        return round(score.objective / self._unit * 1e9), -score.radio_s, -score.required_end_s


def _grain(grid: Grid) -> float:
    """A number of which every objective is a multiple, such as 5 for rewards of 5, 10 and 20."""
    if grid.weights.energy:
        return 0.0
    values = {grid.weights.time * grid.step_s, *(grid.weights.reward * r for r in grid.reward)}
    thousandths = [round(Fraction(value) * 1000) for value in values]
    if any(
        abs(n / 1000 - value) > 1e-12 * value for n, value in zip(thousandths, values, strict=True)
    ):
        return 0.0
    return math.gcd(*thousandths) / 1000
