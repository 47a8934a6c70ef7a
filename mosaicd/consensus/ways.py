"""Routes that cross clusters, by distance vector. They are found afresh in each cycle.

Every agent learns the way to the nearest agent of each place that tasks are tied to. The way to
any other agent is sought only while a bundle waits for it, which keeps large fleets quiet.
"""

from collections.abc import Collection, Mapping
from typing import Annotated

import msgspec

from mosaicd.consensus.record import Byte, Word
from mosaicd.fleet.model import ANY, OWNER, Fleet

MAX_PLACES = 8
MAX_SOUGHT = 16

_Way = tuple[Word, Byte]  # the distance to an agent, and its index


class Signposts(msgspec.Struct, frozen=True, array_like=True):
    places: Annotated[tuple[_Way | None, ...], msgspec.Meta(max_length=MAX_PLACES)]
    sought: Annotated[tuple[tuple[Byte, Word | None], ...], msgspec.Meta(max_length=MAX_SOUGHT)]

    @property
    def complete(self) -> bool:
        return None not in (*self.places, *(distance for _, distance in self.sought))


def places(fleet: Fleet) -> list[set[int]]:
    """For each class or agent that some task can run on alone, who that is."""
    tasks = [task for pipeline in fleet.pipelines.values() for task in pipeline.tasks.values()]
    names = {task.runs_on for task in tasks} - {ANY, OWNER}
    names |= {min(task.time_s) for task in tasks if task.runs_on == ANY and len(task.time_s) == 1}
    return [{a.index for a in fleet.agents if name in (a.name, a.kind)} for name in sorted(names)]


class Ways:
    def __init__(
        self, fleet: Fleet, cycle: int, me: int, lengths: Mapping[int, int], wanted: Collection[int]
    ) -> None:
        """`lengths` are those of this agent's links, and `wanted` whom it holds bundles for."""
        self._me, self._lengths, self._places = me, lengths, places(fleet)[:MAX_PLACES]
        self._wanted = set(wanted) - {me, *lengths}
        self._roster_size, self._first = len(fleet.agents), cycle * MAX_SOUGHT
        self.next_hops: dict[int, int] = {}
        self.nearest: set[int] = set()  # of each place

    def update(self, heard: Mapping[int, Signposts]) -> Signposts:
        self.next_hops = {}
        known = {
            peer: {agent: far for agent, far in posts.sought if far is not None}
            | {way[1]: way[0] for way in posts.places if way}
            for peer, posts in heard.items()
        }
        ways = tuple(self._way(group, known) for group in self._places)
        self.nearest = {way[1] for way in ways if way}
        asked = self._wanted | {agent for posts in heard.values() for agent, _ in posts.sought}
        # With too many they take turns, in an order that every agent shares.
        turns = sorted(asked, key=lambda agent: (agent - self._first) % self._roster_size)
        found = ((agent, self._way({agent}, known)) for agent in turns[:MAX_SOUGHT])
        return Signposts(ways, tuple((agent, way[0] if way else None) for agent, way in found))

    def _way(self, group: set[int], known: Mapping[int, Mapping[int, int]]) -> _Way | None:
        if self._me in group:
            return 0, self._me
        ways = [
            (far + self._lengths[peer], agent, peer)
            for peer, distances in known.items()
            for agent, far in distances.items()
            if agent in group and agent < self._roster_size
        ]
        if not ways:
            return None
        distance, agent, self.next_hops[min(ways)[1]] = min(ways)
        return distance, agent
