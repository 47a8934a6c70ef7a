"""How the planner's time and memory grow.

    python -m benchmarks.planner.growth

Each row is a process of its own. CPU seconds are the solve's, and the peak is the process's.
"""

import multiprocessing
import resource
import time
from typing import Any

from benchmarks.planner.fleets import rover_fleet
from mosaicd.planning import check, solve

# (arguments of rover_fleet, effort)
CASES: list[tuple[dict[str, Any], float]] = [
    ({"agents": 5}, 0.003),
    ({"agents": 5}, 0.01),
    ({"agents": 5}, 1),
    ({"agents": 15}, 0.01),
    ({"agents": 15}, 1),
    ({"agents": 15}, 10),
    ({"agents": 15, "step_s": 0.05}, 1),
    ({"agents": 15, "step_s": 0.005}, 1),
    ({"agents": 15, "cycles": 10}, 1),
    ({"agents": 15, "cycles": 35}, 1),
    ({"agents": 50}, 1),
    ({"agents": 50}, 10),
    ({"agents": 128}, 1),
]


def measure(fleet: dict[str, Any], effort: float) -> str:
    problem = rover_fleet(**fleet)
    begun = time.process_time()
    result = solve(problem, effort=effort)
    cpu_s = time.process_time() - begun
    if result.schedule is None or check(problem, result.schedule):
        raise AssertionError(f"no valid schedule for {fleet}")
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"| {len(problem.agents)} | {len(problem.tasks)} | {problem.steps} | {effort:g} "
        f"| {result.objective:g} | {cpu_s:.3f} | {peak_mb:.0f} |"
    )


def main() -> None:
    print("| Agents | Tasks | Steps | Effort | Reward | CPU s | Peak MB |\n" + "|---" * 7 + "|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in CASES:
            print(pool.apply(measure, case), flush=True)


if __name__ == "__main__":
    main()
