"""Floods one cycle's records until every member has them all.

A message holds a flag that asks for an answer, a mask of the records that its sender has,
a mask of those enclosed, and those records. Its masks are the only acknowledgement.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mosaicd.consensus.record import Record, pack_record, unpack_record
from mosaicd.consensus.wire import BitReader, Bits, Kind, Outgoing, untag

# A neighbour that cannot answer gets each record this often. At 20% loss, one in 400,000 is lost.
MAX_SILENT_REPEATS = 8


@dataclass(frozen=True)
class Airtime:
    """What a datagram costs on a link."""

    max_bytes: int
    overhead_bytes: int


@dataclass
class _Neighbour:
    rate_bps: float
    has: int = 0  # by its own word
    sent: int = 0  # on its way, as far as we know
    overheard: int = 0  # it hears these from their origin, so ours is only the second try
    silent_repeats: int = 0
    free_at: float = -math.inf
    repair_at: float = math.inf
    answer_at: float = math.inf


class Flood:
    def __init__(
        self,
        members: Sequence[int],
        me: int,
        record: Record,
        rates_bps: Mapping[int, float],
        *,
        tag: bytes,
        repair_s: float,
        airtime: Airtime,
    ) -> None:
        """`rates_bps` names the members to send to. Any that is heard from joins them."""
        self._members, self._tag, self._repair_s, self._airtime = members, tag, repair_s, airtime
        self._place = {member: place for place, member in enumerate(members)}
        self._me = me
        self.records = {me: record}
        self._packed = {self._place[me]: pack_record(record)}
        self._have = 1 << self._place[me]
        self._neighbours = {
            peer: _Neighbour(rate) for peer, rate in rates_bps.items() if peer in self._place
        }

    def receive(self, now: float, sender: int, message: bytes) -> None:
        body = untag(message, self._tag)
        if body is None or sender not in self._place:
            return
        count, reader = len(self._members), BitReader(body)
        wants_answer, has, enclosed = reader.take(1), reader.take(count), reader.take(count)
        records = {place: unpack_record(reader, count) for place in _places(enclosed)}

        neighbour = self._neighbours.setdefault(sender, _Neighbour(math.inf))
        neighbour.has |= has
        neighbour.silent_repeats = 0
        if wants_answer:
            # Wait a little: records going the other way carry the answer for free.
            neighbour.answer_at = min(neighbour.answer_at, now + self._repair_s / 2)
        for place, record in records.items():
            if place not in self._packed:
                self._learn(now, place, record)

    def poll(self, now: float) -> Outgoing:
        outgoing = []
        for peer, neighbour in self._neighbours.items():
            if now >= neighbour.repair_at:
                neighbour.repair_at = math.inf
                if neighbour.silent_repeats < MAX_SILENT_REPEATS:
                    neighbour.silent_repeats += 1
                    neighbour.sent = neighbour.overheard = 0
            if now >= self._due(neighbour):
                outgoing.append((peer, self._message(now, neighbour)))
        return outgoing

    def deadline(self) -> float:
        return min(
            (min(self._due(n), n.repair_at) for n in self._neighbours.values()), default=math.inf
        )

    def _learn(self, now: float, place: int, record: Record) -> None:
        self.records[self._members[place]] = record
        self._packed[place] = pack_record(record)
        self._have |= 1 << place
        for peer, neighbour in self._neighbours.items():
            neighbour.silent_repeats = 0
            neighbour.repair_at = min(neighbour.repair_at, now + self._repair_s)
            # Until a neighbour's record arrives, suppose that it hears whoever hears it.
            theirs = self.records.get(peer)
            if theirs.links[place] if theirs else record.links[self._place[peer]]:
                neighbour.overheard |= 1 << place

    def _lacks(self, neighbour: _Neighbour) -> int:
        return self._have & ~(neighbour.has | neighbour.sent | neighbour.overheard)

    def _due(self, neighbour: _Neighbour) -> float:
        """While the link is busy, records gather into the next datagram."""
        if self._lacks(neighbour):
            return neighbour.free_at
        return max(neighbour.free_at, neighbour.answer_at)

    def _message(self, now: float, neighbour: _Neighbour) -> bytes:
        count, header = len(self._members), bytes([Kind.RECORDS]) + self._tag
        room = 8 * (self._airtime.max_bytes - len(header)) - 1 - 2 * count
        enclosed, records = 0, Bits()
        for place in _places(self._lacks(neighbour)):
            if records.length + self._packed[place].length <= room:
                enclosed |= 1 << place
                records += self._packed[place]
        masks = Bits(int(enclosed != 0), 1) + Bits(self._have, count) + Bits(enclosed, count)
        message = header + bytes(masks + records)

        busy_s = 8 * (len(message) + self._airtime.overhead_bytes) / neighbour.rate_bps
        neighbour.free_at = now + busy_s
        neighbour.answer_at = math.inf
        neighbour.sent |= enclosed
        if enclosed:
            neighbour.repair_at = now + 2 * busy_s + self._repair_s
        return message


def _places(mask: int) -> list[int]:
    return [place for place in range(mask.bit_length()) if mask >> place & 1]
