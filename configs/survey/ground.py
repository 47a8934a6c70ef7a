"""What planning a path and checking it both need to know about the ground."""

from pathlib import Path

Cell = tuple[int, int]


class Ground:
    def __init__(self, path: Path) -> None:
        _, size, _, self._heights = path.read_bytes().split(b"\n", 3)
        self._width, self._depth = map(int, size.split())
        self.start, self.goal = (0, 0), (self._width - 1, self._depth - 1)

    def moves(self, cell: Cell) -> dict[Cell, int]:
        """The cost of each step from here. Steep ones cost much more."""
        x, y = cell
        return {
            (a, b): 1
            + (self._heights[b * self._width + a] - self._heights[y * self._width + x]) ** 2
            for a, b in ((x + 1, y), (x, y + 1), (x - 1, y), (x, y - 1))
            if 0 <= a < self._width and 0 <= b < self._depth
        }
