"""Brings the agents of one world to one plan.

Each agent tells its neighbours the offer that it holds. One that hears of a greater offer
fetches that plan, checks it, holds it instead, and so passes it on. It may commit once every
partner is known to hold the same plan.
"""

import math
from dataclasses import dataclass, field
from itertools import permutations
from typing import Annotated

import msgspec

from mosaicd.consensus.gossip import Gossip
from mosaicd.consensus.pacing import channel_share_bps, repeat_s
from mosaicd.consensus.plan import Offer, Plan, PlanError, pack_plan, unpack_plan
from mosaicd.consensus.record import Byte
from mosaicd.consensus.wire import Kind, Outgoing, WireError, cycle_tag, decode, encode, untag
from mosaicd.consensus.world import World
from mosaicd.fleet.model import Fleet

MAX_CHUNKS = 60
_CHUNK_HEADER_BYTES = 24
_REPEATS_PER_WINDOW = 30


class Stance(msgspec.Struct, frozen=True, array_like=True):
    offer: Offer
    covers_you: bool
    # Partners by a forecast contact or a fading link may not hear each other now, so their word
    # is passed along.
    holders: tuple[Byte, ...]


class _Fetch(msgspec.Struct, array_like=True):
    plan: bytes
    have: Annotated[int, msgspec.Meta(ge=0)]


class _Chunk(msgspec.Struct, array_like=True):
    plan: bytes
    number: Byte
    count: Annotated[int, msgspec.Meta(ge=1, le=MAX_CHUNKS)]
    data: bytes


@dataclass
class _Download:
    offer: Offer
    ask_at: float
    tries: int = 0
    chunks: dict[int, bytes] = field(default_factory=dict)


class Agreement:
    def __init__(self, fleet: Fleet, world: World, me: int, ends: float, max_bytes: int) -> None:
        self._fleet, self._world, self._me = fleet, world, me
        self._chunk_bytes = max_bytes - _CHUNK_HEADER_BYTES
        self._tag = cycle_tag(fleet.digest, world.cycle, bytes(world.members))
        window_s = fleet.timing.agreement_s
        neighbours = world.neighbours(me)
        rates_bps = [r for n in neighbours for r in fleet.link_rates_bps[world.level(me, n) :][:1]]
        slowest_bps = min([channel_share_bps(fleet, me, neighbours), *rates_bps])
        self._repeat_s = repeat_s(window_s, _REPEATS_PER_WINDOW, slowest_bps)
        # A board that is still solving will most likely reach the same plan, so it waits.
        self._fetch_from = ends - window_s
        # A change any later would not reach the partners in time.
        self._fetch_until = ends - window_s / 10
        self._gossip = Gossip(Kind.STANCE, self._tag, Stance, self._repeat_s)
        self._download: _Download | None = None
        self._replies: Outgoing = []
        self._body = b""
        self._neighbours: list[int] = []
        self._distant: set[int] = set()
        self.plan: Plan | None = None
        self.source: int | None = None  # whom the plan came from
        self.rejected: dict[Offer, str] = {}

    def propose(self, now: float, plan: Plan | None) -> None:
        """The outcome of this agent's own solve."""
        self._fetch_from = min(self._fetch_from, now)
        if plan and (self.plan is None or plan.offer > self.plan.offer):
            self._hold(plan, self._me)
        self._update(now)

    def receive(self, now: float, sender: int, message: bytes) -> None:
        if (body := untag(message, self._tag)) is None:
            return
        if message[0] == Kind.FETCH:
            self._serve(sender, decode(body, _Fetch))
        elif message[0] == Kind.CHUNK:
            self._collect(now, sender, decode(body, _Chunk))
        elif self._gossip.receive(now, sender, message):
            self._update(now)

    def poll(self, now: float) -> Outgoing:
        outgoing, self._replies = self._gossip.poll(now) + self._replies, []
        if (download := self._download) and now >= download.ask_at:
            if now >= self._fetch_until:
                self._download = None
                return outgoing
            sources = [p for p, s in self._gossip.heard.items() if s.offer == download.offer]
            source = sources[download.tries % len(sources)]
            request = _Fetch(download.offer.plan, sum(1 << n for n in download.chunks))
            outgoing.append((source, encode(Kind.FETCH, self._tag, request)))
            download.tries += 1
            download.ask_at = now + self._repeat_s + self._chunk_time_s(source)
        return outgoing

    def deadline(self) -> float:
        if self._replies:
            return -math.inf
        return min(self._gossip.deadline(), self._download.ask_at if self._download else math.inf)

    def unconfirmed(self) -> list[str]:
        """The partners not known to hold this agent's plan."""
        if self.plan is None:
            return []
        holders = {self._fleet.agents[index].name for index in self._holders()}
        return sorted(self.plan.partners(self._fleet.agents[self._me].name) - holders)

    def _holders(self) -> set[int]:
        assert self.plan is not None
        heard, offer = self._gossip.heard, self.plan.offer
        agreeing = {peer for peer, stance in heard.items() if stance.offer == offer}
        vouched = {holder for peer in agreeing for holder in heard[peer].holders}
        return {self._me} | agreeing | (vouched & set(self._world.members) - set(heard))

    def _hold(self, plan: Plan, source: int) -> None:
        self.plan, self.source, self._body = plan, source, b""
        self._neighbours = plan.world.neighbours(self._me)
        index = {name: self._fleet.by_name[name].index for name in plan.agents}
        pairs = {(index[t.sender], index[t.receiver]) for t in plan.schedule.transfers}
        self._distant = {
            agent
            for pair in pairs
            if plan.world.fading or not all(plan.world.level(*way) for way in permutations(pair))
            for agent in pair
        }

    def _update(self, now: float) -> None:
        if plan := self.plan:
            holders = tuple(sorted(self._holders() & self._distant)) if self._distant else ()
            self._gossip.tell(
                now,
                self._neighbours,
                lambda peer: Stance(plan.offer, peer in plan.world.records, holders),
            )
        offers = [
            stance.offer
            for stance in self._gossip.heard.values()
            if stance.covers_you
            and stance.offer not in self.rejected
            and (plan is None or stance.offer > plan.offer)
        ]
        if not offers:
            self._download = None
        elif self._download is None or self._download.offer != max(offers):
            self._download = _Download(max(offers), max(now, self._fetch_from))
        elif not self._download.tries:
            self._download.ask_at = max(now, self._fetch_from)

    def _chunk_time_s(self, source: int) -> float:
        level = self._world.level(source, self._me) if source in self._world.members else 0
        return 8 * self._chunk_bytes / self._fleet.link_rates_bps[max(level, 1)]

    def _serve(self, sender: int, fetch: _Fetch) -> None:
        if self.plan is None or fetch.plan != self.plan.offer.plan:
            return
        self._body = self._body or pack_plan(self.plan)
        size = self._chunk_bytes
        count = math.ceil(len(self._body) / size)
        for number in range(min(count, MAX_CHUNKS)):
            if not fetch.have >> number & 1:
                data = self._body[number * size : (number + 1) * size]
                chunk = _Chunk(fetch.plan, number, count, data)
                self._replies.append((sender, encode(Kind.CHUNK, self._tag, chunk)))

    def _collect(self, now: float, sender: int, chunk: _Chunk) -> None:
        download = self._download
        if download is None or chunk.plan != download.offer.plan or chunk.number >= chunk.count:
            return
        download.chunks[chunk.number] = chunk.data
        download.ask_at = now + self._repeat_s + self._chunk_time_s(sender)
        if len(download.chunks) < chunk.count:
            return
        try:
            data = b"".join(data for _, data in sorted(download.chunks.items()))
            plan = unpack_plan(self._fleet, self._world, data)
            if plan.offer != download.offer:
                raise PlanError("it is not the plan that was offered")
            if plan.world.records.get(self._me) != self._world.records[self._me]:
                raise PlanError("its world lacks this agent's record")
        except (WireError, PlanError) as error:
            self.rejected[download.offer] = f"{self._fleet.agents[sender].name}: {error}"
        else:
            self._hold(plan, sender)
        self._update(now)
