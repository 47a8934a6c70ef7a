"""Finds the gentlest path across a height map, by Dijkstra's algorithm."""

import heapq
import json
import sys
from pathlib import Path

from ground import Ground

ground = Ground(Path(sys.argv[1]))
came_from = {}
frontier = [(0, ground.start, None)]
while ground.goal not in came_from:
    cost, cell, before = heapq.heappop(frontier)
    if cell not in came_from:
        came_from[cell] = before
        for onward, toll in ground.moves(cell).items():
            heapq.heappush(frontier, (cost + toll, onward, cell))

path = [ground.goal]
while came_from[path[-1]]:
    path.append(came_from[path[-1]])
Path(sys.argv[2]).write_text(json.dumps({"cost": cost, "path": path[::-1]}))
print(f"searched {len(came_from)} cells")
