"""How often a message may be repeated. Repeats that outrun the radio crowd out everything else."""

import math
from collections.abc import Collection

from mosaicd.fleet.model import Fleet

_SMALL_BITS = 800  # a greeting, a record or an offer, with all headers
_FEWEST_TRIES = 3


def channel_share_bps(fleet: Fleet, me: int, neighbours: Collection[int]) -> float:
    """What a link gets of its channel when everyone talks, if all have as many neighbours."""
    shares = [math.inf]
    for channel in fleet.channels:
        sharing = {fleet.by_name[name].index for name in channel.agents}
        if me in sharing and (links := len(sharing) * len(sharing.intersection(neighbours))):
            shares.append(channel.rate_bps / links)
    return min(shares)


def repeat_s(window_s: float, most_tries: int, rate_bps: float) -> float:
    """Long enough for a small message and its answer, if the window allows."""
    return max(window_s / most_tries, min(2 * _SMALL_BITS / rate_bps, window_s / _FEWEST_TRIES))
