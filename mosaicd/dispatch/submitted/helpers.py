"""What an owner knows of the agents that could run its tasks, and how it keeps that fresh.

It only asks while it has jobs, so an idle fleet stays silent.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from mosaicd.dispatch.context import Context
from mosaicd.dispatch.messages import MAX_ASKED, Advert, Complaint, Poll, Stamps
from mosaicd.dispatch.submitted.path import Path
from mosaicd.dispatch.submitted.relay import BETTER, Relay, ns_per_byte
from mosaicd.dispatch.values import Neighbour, Stamp

SILENT_POLLS = 4  # unanswered in a row
MAX_HELD = 256  # digests remembered for each helper
PROBE_GAIN = 0.8  # a place is probed if it might cost this share of the chosen one
MAX_PROBE_PAUSE_S = 600.0
FIRST_PROBE_S = 5.0
_MIN_RETRY_S = 0.08
_MAX_RETRY_S = 4.0
_POLL_BYTES = 400  # there and back
_AIR_SHARE = 0.05  # the most of a slow path that polls may take
_STALE_S = 1.0
_FIRST_SEEK_PAUSE_S = 0.25
_MAX_SEEK_PAUSE_S = 5.0
_MAX_CALLS = 256
_MAX_STAMPS = 1024


@dataclass(eq=False)
class Helper:
    name: str
    kind: str  # its class
    path: Path = field(default_factory=Path)

    # From its last advert:
    incarnation: int = 0
    helps: bool = False
    time_factor: float = 1
    energy_factor: float = 1
    stretch: float = 1  # how much its own work should lengthen a favour, by pausing it
    processors: dict[str, int] = field(default_factory=dict)
    free_at: dict[str, list[float]] = field(default_factory=dict)
    advert_at: float = -math.inf
    stamps: dict[str, Stamp] = field(default_factory=dict)

    silent: bool = True
    returned_at: float = -math.inf  # when its last silence ended
    unanswered: int = 0
    poll_at: float = math.inf
    poll_every_s: float = math.inf  # while it has orders

    holds: dict[bytes, None] = field(default_factory=dict)  # parcels sent, the latest used last
    refusals: dict[str, tuple[float, str]] = field(default_factory=dict)  # by task: until, and why
    probe_at: float = -math.inf  # when it may next be given a task just to measure it
    probe_pause_s: float = FIRST_PROBE_S

    def remember(self, digest: bytes) -> None:
        self.holds.pop(digest, None)
        self.holds[digest] = None
        if len(self.holds) > MAX_HELD:
            del self.holds[next(iter(self.holds))]


class Helpers:
    def __init__(self, context: Context, relay: Relay) -> None:
        self._context = context
        self._relay = relay
        self._by_name: dict[str, Helper] = {}
        self._calls: dict[int, float] = {}  # when each recent call went out
        self.sought_at = -math.inf
        self._seek_pause_s = _FIRST_SEEK_PAUSE_S

    def __iter__(self) -> Iterator[Helper]:
        return iter(self._by_name.values())

    def get(self, name: str) -> Helper:
        if name not in self._by_name:
            self._by_name[name] = Helper(name, self._context.fleet.by_name[name].kind)
        return self._by_name[name]

    def find(self, name: str) -> Helper | None:
        return self._by_name.get(name)

    def clear(self) -> None:
        """The fleet file has changed, and with it what paths and adverts mean."""
        self._by_name.clear()
        self.sought_at = -math.inf

    def on_neighbours(self, before: Mapping[str, Neighbour]) -> None:
        neighbours = self._context.neighbours
        for helper in self:
            first_hop = self._relay.name(helper.path.hops[1]) if helper.path.hops else ""
            if first_hop in before and first_hop not in neighbours:
                helper.silent = True
        for name, neighbour in neighbours.items():
            met = name not in before or before[name].incarnation != neighbour.incarnation
            if met and self._has_business():
                self._seek_pause_s = _FIRST_SEEK_PAUSE_S
                helper = self.get(name)
                if helper.silent:
                    self._take_path(helper, self._relay.direct(name))
                helper.advert_at = -math.inf
                helper.unanswered = 0
                helper.poll_at = self._context.now
            known = self.find(name)
            if known and len(known.path.hops) == 2:
                known.path.believe(ns_per_byte(neighbour) / 1e9, known=neighbour.rate_known)

    def on_advert(self, advert: Advert) -> Helper:
        context = self._context
        now = context.now
        helper = self.get(self._relay.name(advert.path[0]))
        hops = advert.path[::-1]
        if advert.sought:
            s_per_byte = advert.sought[0] / 1e9
            current = helper.path.out_s(1) if helper.path.is_known(now) else math.inf
            if helper.silent or s_per_byte < BETTER * min(current, helper.path.believed_s_per_byte):
                self._take_path(helper, hops)
            if hops == helper.path.hops:
                helper.path.believe(s_per_byte, known=advert.sought[1])
        if hops != helper.path.hops:
            return helper  # it says nothing of whether the path in use still works
        if advert.serial in self._calls:
            helper.path.observe_rtt(now - self._calls[advert.serial])
        if helper.silent:
            helper.returned_at = now
        helper.silent = False
        helper.unanswered = 0
        helper.poll_at = now + helper.poll_every_s
        # A reload that mends a version is no restart, and only neighbours hear of it.
        if advert.sought and (advert.incarnation != helper.incarnation or self._differs(helper)):
            self._poll(helper, (), wants_stamps=True)
        helper.incarnation = advert.incarnation
        helper.helps = advert.helps
        helper.time_factor = max(1, advert.time_percent) / 100
        helper.energy_factor = advert.energy_percent / 100
        helper.stretch = 100 / (100 - min(advert.claimed_percent, 80))
        helper.advert_at = now
        kinds = context.fleet.processor_kinds
        for kind, (count, free_in_ms) in zip(kinds, advert.processors, strict=False):
            helper.processors[kind] = count
            helper.free_at[kind] = [now + ms / 1000 for ms in free_in_ms] or [now]
        return helper

    def on_stamps(self, stamps: Stamps) -> None:
        helper = self.get(self._relay.name(stamps.path[0]))
        if len(helper.stamps) < _MAX_STAMPS:
            helper.stamps |= stamps.by_task

    def complain(self, name: str, task: str, for_s: float, reason: str) -> None:
        helper = self.find(name)
        if helper and helper.path.hops:
            short = reason.encode()[:160].decode(errors="ignore")
            self._relay.send(Complaint(helper.path.hops, task, for_s, short))

    def look_around(self, *, needy: bool) -> None:
        """A job wants placing: seek once a cycle, and more often if a helper is missed."""
        context = self._context
        if context.now < self.next_seek_at(needy=needy):
            return
        stale = context.now >= self.next_seek_at(needy=False)
        longest_s = min(_MAX_SEEK_PAUSE_S, context.fleet.timing.period_s)
        pause_s = _FIRST_SEEK_PAUSE_S if stale else 2 * self._seek_pause_s
        self._seek_pause_s = min(pause_s, longest_s)
        self.sought_at = context.now
        silent = [helper for helper in self if helper.silent]
        self._relay.seek(self._call(), {helper.name for helper in silent})
        for helper in silent:  # greetings, which come once a cycle, would find it much later
            if len(helper.path.hops) == 2 and helper.name not in context.neighbours:
                self._poll(helper, ())

    def next_seek_at(self, *, needy: bool) -> float:
        return self.sought_at + (
            self._seek_pause_s if needy else self._context.fleet.timing.period_s
        )

    def refresh(self, helper: Helper) -> None:
        """Its backlog matters just now. Ask for it, unless the last advert is recent."""
        now = self._context.now
        stale_s = max(_STALE_S, self._air_s(helper))
        if now - helper.advert_at > stale_s and not helper.unanswered:
            helper.poll_at = min(helper.poll_at, now)

    def watch(self, helper: Helper, every_s: float) -> None:
        """Poll it this often, or with infinity not at all."""
        helper.poll_every_s = max(every_s, self._air_s(helper))
        if every_s == math.inf and not helper.unanswered:
            helper.poll_at = math.inf
        helper.poll_at = min(helper.poll_at, self._context.now + helper.poll_every_s)

    def poll_if_due(self, helper: Helper, orders: Sequence[int]) -> None:
        now = self._context.now
        if now < helper.poll_at:
            return
        if helper.unanswered >= SILENT_POLLS and not helper.silent:
            helper.silent = True
            self._seek_pause_s = 0.5 * _FIRST_SEEK_PAUSE_S
        given_up = helper.unanswered >= SILENT_POLLS and helper.poll_every_s == math.inf
        if given_up or not helper.path.hops:
            helper.poll_at = math.inf
            return
        self._poll(helper, orders[:MAX_ASKED], wants_stamps=helper.advert_at == -math.inf)
        helper.unanswered += 1
        usual_s = min(helper.poll_every_s / 2, 0.25)
        retry_s = max(_MIN_RETRY_S, usual_s, 1.5 * helper.path.rtt_s)
        retry_s *= 2 ** min(10, max(0, helper.unanswered - SILENT_POLLS))
        helper.poll_at = now + max(min(retry_s, _MAX_RETRY_S), self._air_s(helper) / 4)

    def deadline(self) -> float:
        return min((helper.poll_at for helper in self), default=math.inf)

    def _has_business(self) -> bool:
        """Whether this agent may place a job, or has programs to compare with its neighbours'."""
        setup = self._context.setup
        owned = setup.fleet.owned(setup.me.name)
        return any(p.submitted for p in owned) or any(s.script for s in setup.stamps.values())

    def _differs(self, helper: Helper) -> bool:
        ours = self._context.setup.stamps
        return any(stamp != ours.get(task, stamp) for task, stamp in helper.stamps.items())

    def _take_path(self, helper: Helper, hops: bytes) -> None:
        if hops != helper.path.hops:
            helper.path = Path(hops)

    def _poll(self, helper: Helper, orders: Sequence[int], *, wants_stamps: bool = False) -> None:
        self._relay.send(Poll(self._call(), helper.path.hops, tuple(orders), wants_stamps))

    def _call(self) -> int:
        serial = self._context.next_serial()
        self._calls[serial] = self._context.now
        if len(self._calls) > _MAX_CALLS:
            del self._calls[next(iter(self._calls))]
        return serial

    @staticmethod
    def _air_s(helper: Helper) -> float:
        """The pause between polls that keeps them to their share of the path."""
        return helper.path.believed_s_per_byte * _POLL_BYTES / _AIR_SHARE
