"""Writes a height map as a PGM image. On a rover, this would come from its cameras."""

import math
import os
import random
import sys
from pathlib import Path

SIDE = 128

chance = random.Random(os.environ.get("MOSAIC_JOB"))
hills = [
    (chance.uniform(0, SIDE), chance.uniform(0, SIDE), chance.uniform(6, 16)) for _ in range(14)
]
heights = bytes(
    min(255, round(sum(150 * math.exp(-((x - a) ** 2 + (y - b) ** 2) / r**2) for a, b, r in hills)))
    for y in range(SIDE)
    for x in range(SIDE)
)
Path(sys.argv[1]).write_bytes(b"P5\n%d %d\n255\n" % (SIDE, SIDE) + heights)
