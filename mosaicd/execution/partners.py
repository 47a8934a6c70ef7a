"""Heartbeats between agents that still have transfers to make.

A heartbeat names the transfer that its sender is ready to receive, and those that it has given
up. So a product goes out only when its receiver is listening, and a failure is known early.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from mosaicd.consensus.wire import Kind, Outgoing, decode, encode, untag
from mosaicd.execution.agenda import Step

BEATS_TO_SILENCE = 6  # at 20% loss, six in a row go missing once in 15,000 times
_MAX_LISTED = 64


@dataclass
class _Partner:
    heard_at: float
    beat_at: float
    open: set[int] = field(default_factory=set)
    given_up: list[int] = field(default_factory=list)
    farewells: int = 0  # beats still to send after the last transfer was given up


class Partners:
    def __init__(
        self,
        tag: bytes,
        steps: Iterable[Step],
        starts: float,
        *,
        silence_s: float,
        call_s: float,
        in_reach: Collection[int],
    ) -> None:
        """`in_reach` are those whose link should stay up, so that silence means trouble."""
        self._tag, self._silence_s, self._call_s, self._in_reach = tag, silence_s, call_s, in_reach
        self._partners: dict[int, _Partner] = {}
        for step in steps:
            if step.peer:
                partner = self._partners.setdefault(step.peer.index, _Partner(starts, starts))
                partner.open.add(step.number)
        self._listening: Step | None = None
        self.ready: set[int] = set()  # transfers whose receiver is listening
        self.refused: set[int] = set()  # transfers that the other end has given up
        self.lost: dict[int, str] = {}  # transfers that cannot happen, and why

    def listen(self, now: float, step: Step) -> None:
        assert step.peer is not None
        self._listening = step
        self._partners[step.peer.index].beat_at = now

    def close(self, now: float, step: Step, *, done: bool) -> None:
        if step.peer is None:
            return
        partner = self._partners[step.peer.index]
        partner.open.discard(step.number)
        if self._listening is step:
            self._listening = None
        if not done:
            partner.given_up = [*partner.given_up[1 - _MAX_LISTED :], step.number]
            partner.beat_at, partner.farewells = now, 3

    def receive(self, now: float, sender: int, message: bytes) -> None:
        if (body := untag(message, self._tag)) is None or sender not in self._partners:
            return
        ready, given_up = decode(body, tuple[int, list[int]])
        partner = self._partners[sender]
        partner.heard_at = max(partner.heard_at, now)
        self.ready |= {ready} & partner.open
        for number in partner.open.intersection(given_up):
            self.refused.add(number)
            self.lost[number] = "gave up a transfer"

    def poll(self, now: float) -> Outgoing:
        outgoing = []
        for peer, partner in self._partners.items():
            if now >= self._silent_at(peer):
                self.lost |= dict.fromkeys(partner.open, "is silent")
            if now >= self._beat_at(peer):
                step = self._listening
                ready = step.number if step and step.peer and step.peer.index == peer else -1
                pause_s = self._call_s if ready >= 0 else self._silence_s / BEATS_TO_SILENCE
                partner.beat_at, partner.farewells = now + pause_s, max(0, partner.farewells - 1)
                outgoing.append(
                    (peer, encode(Kind.HEARTBEAT, self._tag, (ready, partner.given_up)))
                )
        return outgoing

    def deadline(self) -> float:
        times = (min(self._beat_at(peer), self._silent_at(peer)) for peer in self._partners)
        return min(times, default=math.inf)

    def _beat_at(self, peer: int) -> float:
        partner = self._partners[peer]
        return partner.beat_at if partner.open or partner.farewells else math.inf

    def _silent_at(self, peer: int) -> float:
        partner = self._partners[peer]
        if peer in self._in_reach and not partner.open.issubset(self.lost):
            return partner.heard_at + self._silence_s
        return math.inf
