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


def play_pair(pipeline, observer=None, *, cycles=1, **fleet):
    """The trace of a base and a rover, whose only work is the rover's pipeline `extra`.

    After 10 s, `observer` is awaited with the crew and the two services.
    """

    async def observe(director):
        await trio.sleep(10)
        crew = director.crew
        if observer:
            await observer(crew, crew.services["base"], crew.services["rover1"])

    fleet["pipelines"] = {
        "housekeeping": {"required": False, "reward_level": 0},
        "science": {"per_cycle": 1},
        "extra": {"owners": "rover1", **pipeline},
    }
    agents = {"base": {"at": [0, 0]}, "rover1": {"at": [4, 0]}}
    return play(name=None, cycles=cycles, agents=agents, fleet=fleet, observer=observe)[0]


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
