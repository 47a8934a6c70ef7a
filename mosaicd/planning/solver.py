"""Plan in layers, each of which leaves a checked schedule behind."""

import math
from collections.abc import Callable

from mosaicd.planning.assembly import assemble
from mosaicd.planning.checker import audit
from mosaicd.planning.grid import build_grid
from mosaicd.planning.problem import Problem
from mosaicd.planning.schedule import Result, Schedule
from mosaicd.planning.search import Search

_WORK_PER_EFFORT = 1.2e6


def solve(
    problem: Problem,
    *,
    effort: float = 1.0,
    seed: int = 0,
    selfish: bool = False,
    on_improved: Callable[[Schedule], None] | None = None,
) -> Result:
    """The best schedule that `effort` finds. Equal arguments give equal results."""
    grid = build_grid(problem, selfish=selfish)
    search = Search(grid, seed)
    bound = grid.weights.reward * math.fsum(grid.reward)
    shown = None

    def tick() -> None:
        nonlocal shown
        if on_improved and not search.best.missing and search.best is not shown:
            shown = search.best
            schedule = assemble(grid, shown.acts())
            if not audit(grid, schedule)[0]:
                on_improved(schedule)

    tick()
    search.fill()
    search.improve(0.9 * effort * _WORK_PER_EFFORT, bound - 1e-9, tick)
    search.polish(0.1 * effort * _WORK_PER_EFFORT)
    if search.best.missing:
        return Result(None, "unknown", None, None, "no schedule was found")
    tick()
    schedule = assemble(grid, search.best.acts())
    faults, score = audit(grid, schedule)
    assert not faults, faults
    proved = score.objective >= bound - 1e-9
    return Result(schedule, "optimal" if proved else "feasible", score.objective, bound)
