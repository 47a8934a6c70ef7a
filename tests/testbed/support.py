"""Short virtual runs around one rover in a science zone, with the base and two helpers."""

import trio

from benchmarks.common import simulate

CHEAP = {"radio": {"datagram": "60kB"}}


def play(*events, name="science-cluster", cycles=3, fleet=None, **changes):
    fleet = CHEAP | (fleet or {})
    return simulate(
        name,
        cycles=cycles,
        effort=0.02,
        fleet=fleet,
        **changes | ({"events": list(events)} if events else {}),
    )


def at(time_s, do, **fields):
    return {"time": f"{time_s}s", "do": do} | {key.rstrip("_"): v for key, v in fields.items()}


def modes(report, agent):
    return [cycle["agents"].get(agent, {}).get("mode") for cycle in report["cycles"]]


def when(kind, act, **fields):
    """An observer that calls `act(director, event)` as soon as it sees a matching event."""

    async def observe(director):
        wanted = {"event": kind, **fields}.items()
        while not (found := [e for e in director.trace.events if wanted <= e.items()]):
            await trio.sleep(0.05)
        act(director, found[0])

    return observe
