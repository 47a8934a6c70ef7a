"""Checks a path that another agent may have planned, before the rover trusts its wheels to it."""

import json
from itertools import pairwise
from pathlib import Path

from ground import Ground


def check(inputs: dict[str, Path], output: Path) -> None:
    ground, answer = Ground(inputs["map"]), json.loads(inputs["plan_path"].read_text())
    path = [tuple(cell) for cell in answer["path"]]
    if (path[0], path[-1]) != (ground.start, ground.goal):
        raise ValueError("the path does not cross the map")
    if sum(ground.moves(a)[b] for a, b in pairwise(path)) != answer["cost"]:
        raise ValueError("the path does not cost what its planner says")
    print(f"a path of {len(path)} cells, costing {answer['cost']}, is good")
