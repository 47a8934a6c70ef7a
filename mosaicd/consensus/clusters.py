"""Splits a large fleet into clusters, from talk between neighbours alone.

Each cluster is a tree of bounded height, grown afresh every cycle. Anchors, such as bases, are
always heads. Any other agent applies to the nearest anchor that has room for it, or else to the
first head in roster order, or else is a head itself. A head admits its nearest applicants. The
outcome depends only on the links, so it stays the same while they do.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Annotated

import msgspec

from mosaicd.consensus.gossip import Gossip
from mosaicd.consensus.record import Byte, Word
from mosaicd.consensus.ways import Signposts, Ways, places
from mosaicd.consensus.wire import Kind, Outgoing, cycle_tag
from mosaicd.fleet.fleet_file import MAX_CLUSTER_SIZE
from mosaicd.fleet.model import ANY, Fleet

MAX_HEIGHT = 4
MAX_NEIGHBOURS = 8
# As shares of the broadcast phase: choices freeze, heads publish, the unclaimed go alone.
# The last is late, since the head's clock may be behind, and one who is alone has nothing to flood.
_FREEZE, _PUBLISH, _GIVE_UP = 0.4, 0.5, 0.9
_ROUND = 0.01
_STRONG = 2  # a class that is this many times faster than the commonest one

_Claim = tuple[Word, Byte]  # an agent's distance from the head, and its index
_Bounded = msgspec.Meta(max_length=MAX_CLUSTER_SIZE)


class Standing(msgspec.Struct, frozen=True, array_like=True):
    head: Byte
    distance: Word
    height: Byte
    cutoff: _Claim | None  # the last claim that the head admits, once it is full
    signposts: Signposts
    claims: Annotated[tuple[_Claim, ...], _Bounded]  # of its subtree; told to its parent only
    members: Annotated[tuple[Byte, ...], _Bounded]  # once published; told to members only


def anchors(fleet: Fleet) -> set[int]:
    """Pinned destinations and strong helpers, where they are few enough to be worth spreading."""
    common = Counter(agent.kind for agent in fleet.agents).most_common(1)[0][0]
    strong = {
        kind
        for pipeline in fleet.pipelines.values()
        for task in pipeline.tasks.values()
        for kind, time_s in task.time_s.items()
        if task.runs_on == ANY and _STRONG * time_s <= task.time_s.get(common, math.inf)
    }
    groups = places(fleet) + [{a.index for a in fleet.agents if a.kind == k} for k in strong]
    return {index for group in groups if 3 * len(group) <= len(fleet.agents) for index in group}


class Clustering:
    def __init__(
        self,
        fleet: Fleet,
        cycle: int,
        me: int,
        rates_bps: Mapping[int, float],
        opens: float,
        wanted: Collection[int] = (),
    ) -> None:
        """`rates_bps` are those of the two-way links. `wanted` are agents to find a way to."""
        self._me, self._size = me, fleet.planner.cluster_size
        self._anchors = anchors(fleet)
        self._roster_size = len(fleet.agents)
        # A link's length is the hundredths of a second that a megabit takes, plus a hop's toll.
        self._lengths = {peer: 10 + round(1e8 / max(rate, 1e3)) for peer, rate in rates_bps.items()}
        nearest = sorted(self._lengths, key=lambda p: (self._lengths[p], (p - me) % 256))
        self._neighbours = nearest[:MAX_NEIGHBOURS] + [p for p in nearest if p in self._anchors][:2]
        # The fastest links may all stay inside a crowd. Others are tried in turn for a missing way.
        others = nearest[MAX_NEIGHBOURS:]
        stride = math.ceil(len(others) / MAX_NEIGHBOURS) or 1
        self._further = others[(cycle + me) % stride :: stride]
        self.ways = Ways(fleet, cycle, me, self._lengths, wanted)
        broadcast_s = fleet.timing.broadcast_s
        self._freeze, self._publish, self._give_up = (
            opens + share * broadcast_s for share in (_FREEZE, _PUBLISH, _GIVE_UP)
        )
        self._round_s = _ROUND * broadcast_s
        tag = cycle_tag(fleet.digest, cycle)
        self._gossip = Gossip(Kind.CLUSTER, tag, Standing, 3 * self._round_s)
        self._parent: int | None = None
        self._update_at = opens
        self.head = me
        self.members: tuple[int, ...] | None = None

    def receive(self, now: float, sender: int, message: bytes) -> None:
        if not self._gossip.receive(now, sender, message):
            return
        standing = self._gossip.heard[sender]
        members = standing.members
        if self.members is None and self._me in members and max(members) < self._roster_size:
            self.head, self.members, self._update_at = standing.head, members, now
        # News gathers for a round, so that one message answers it all.
        self._update_at = min(self._update_at, now + self._round_s)

    def poll(self, now: float) -> Outgoing:
        if now >= self._update_at:
            self._update(now)
            later = [at for at in (self._freeze, self._publish, self._give_up) if at > now]
            self._update_at = min(later, default=math.inf)
        return self._gossip.poll(now)

    def deadline(self) -> float:
        return min(self._update_at, self._gossip.deadline())

    def _update(self, now: float) -> None:
        heard = {p: s for p, s in sorted(self._gossip.heard.items()) if p in self._lengths}
        if now < self._freeze and self._me not in self._anchors:
            self._parent = self._choose_parent(heard)
        above = None if self._parent is None else heard[self._parent]
        head, distance, height = self._me, 0, 0
        if above is not None and self._parent is not None:
            head, height = above.head, min(above.height + 1, MAX_HEIGHT)
            distance = above.distance + self._lengths[self._parent]
        below = {claim for s in heard.values() if s.head == head for claim in s.claims}
        nearest = {agent: (far, agent) for far, agent in sorted(below, reverse=True)}
        claims = tuple(sorted((nearest | {self._me: (distance, self._me)}).values())[: self._size])
        cutoff = above.cutoff if above else claims[-1] if len(claims) == self._size else None

        if self.members is None and above is None and now >= self._publish:
            self.members = tuple(sorted(agent for _, agent in claims))
        elif self.members is None and now >= self._give_up:
            self.members = (self._me,)
        members = self.members or ()
        signposts = self.ways.update({peer: s.signposts for peer, s in heard.items()})
        further = [] if now < self._freeze or signposts.complete else self._further

        def standing(peer: int) -> Standing:
            told = claims if peer == self._parent else (), members if peer in members else ()
            return Standing(head, distance, height, cutoff, signposts, *told)

        self._gossip.tell(now, self._neighbours + further, standing)

    def _choose_parent(self, heard: Mapping[int, Standing]) -> int | None:
        choices = []
        for peer, standing in heard.items():
            distance = standing.distance + self._lengths[peer]
            anchored = standing.head in self._anchors
            if (
                (anchored or standing.head < self._me)
                and standing.height < MAX_HEIGHT
                and not standing.claims  # it is our own child
                and (standing.cutoff is None or (distance, self._me) <= standing.cutoff)
            ):
                choices.append((-1 if anchored else standing.head, distance, standing.head, peer))
        return min(choices)[-1] if choices else None
