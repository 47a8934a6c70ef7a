"""Which step goes first, which waits for another, and which makes way.

On steady links the plan's order holds. On fading links a link that is up is the scarce thing: a
transfer that can be quick goes at once, and a task that is not pinned pauses for it.
"""

import math
from enum import IntEnum

from mosaicd.dispatch.context import Context
from mosaicd.dispatch.planned.agenda import Agenda, Entry
from mosaicd.dispatch.planned.partners import Partners
from mosaicd.dispatch.planned.required import RequiredWork
from mosaicd.dispatch.states import DONE, READY, RUNNING

_PATIENCE = 0.5  # an overdue step is waited for this share of the time of the one that could go
_QUICK_SHARE = 1 / 8  # of the horizon: a transfer that would take longer is crawling


class Tier(IntEnum):
    """A step may interrupt one of a higher number. The last four are for fading links."""

    FIRST = 0  # required work that has come home
    URGENT = 1
    PLANNED = 2
    OWN_REQUIRED = 3  # tasks whose latest start protects them
    OPTIONAL = 4  # tasks
    STANDBY = 5  # a task that a helper will probably finish first
    CRAWLING = 6  # a transfer that is worth only time which nothing else wants


class Precedence:
    def __init__(
        self, context: Context, agenda: Agenda, partners: Partners, required: RequiredWork
    ) -> None:
        self._context = context
        self._agenda = agenda
        self._partners = partners
        self._required = required
        self._fading = agenda.advice.fading
        # With nobody waiting on this agent, nothing is lost by doing required work first.
        self._alone = all(step.kind == "run" for step in agenda.advice.steps)

    def of(self, entry: Entry) -> tuple[Tier, float]:
        step = entry.step
        if self._fading:
            return self._tier_when_fading(entry), step.start_s
        if step.job in self._required.rescued:
            return Tier.FIRST, -1 if step.kind == "receive" else self._agenda.depth(entry)[0]
        return (Tier.URGENT if self._is_urgent(entry) else Tier.PLANNED), step.start_s

    def would_delay(self, entry: Entry, earlier: Entry) -> bool:
        """Whether starting one step would get in the way of an earlier one that is expected."""
        agenda = self._agenda
        step = earlier.step
        if self._fading or step.job in self._required.rescued:
            return False
        if step.peer and self._partners.is_quiet(step.peer):
            return False
        starts = agenda.advice.starts
        due_at = starts + (step.not_before_s if self._is_urgent(earlier) else step.start_s)
        if self._context.now + entry.step.time_s <= due_at + 1e-6:
            return False
        due_at = max(due_at, agenda.moved_at.get(step.job, starts))
        waits_until = due_at + min(_PATIENCE * entry.step.time_s, agenda.timing.grace_s)
        if entry.step.vital and entry.step.kind == "run":
            waits_until = min(waits_until, self._required.latest_start(alone=False))
        return not agenda.reached(waits_until)

    def yields(self, active: Entry, entry: Entry) -> bool:
        """Whether a step under way should stop for another. It loses nothing by that."""
        agenda = self._agenda
        step = active.step
        outranked = self.of(entry)[0] < self.of(active)[0]
        if step.kind == "run":
            return self._fading and outranked and not agenda.is_pinned(step)
        beat = self._partners.heard(step.peer)
        begun = step.number == beat.active or step.number in beat.done
        if outranked or (not begun and self.of(entry) < self.of(active)):
            return True
        heard_at = self._partners.heard_at(step.peer) if begun else active.began_at
        late_at = active.began_at + 2 * step.time_s
        if begun and self._fading and step.peer in self._context.rates_bps:
            late_at = math.inf  # the link's rate says whether it crawls
        if agenda.reached(min(heard_at, late_at) + self._partners.stall_s):
            active.stalled = True
            agenda.disturbed = True
            return True
        return False

    def is_worth_trying(self, transfer: Entry) -> bool:
        """Not over a link that is down, nor to a relay while the direct way is quick."""
        step = transfer.step
        if not self._fading:
            return True
        if self._context.rates_bps.get(step.peer) == 0:
            return False
        if step.kind == "receive" or not step.to_relay:
            return True
        return not any(
            not other.step.to_relay and self._is_open_way(other)
            for other in self._agenda.sends(step.job, step.task)
        )

    def _is_urgent(self, entry: Entry) -> bool:
        step = entry.step
        return step.urgent or (step.vital and (self._alone or self._required.guarded))

    def _tier_when_fading(self, entry: Entry) -> Tier:
        step = entry.step
        if step.kind != "run":
            if not self._is_quick(entry) or self._is_dead_end(entry):
                return Tier.CRAWLING
            return Tier.URGENT if step.required else Tier.PLANNED
        if not step.vital:
            return Tier.URGENT if step.required else Tier.OPTIONAL
        if self._agenda.is_pinned(step):
            return Tier.FIRST
        return Tier.STANDBY if self._can_stand_back(entry) else Tier.OWN_REQUIRED

    def _can_stand_back(self, run: Entry) -> bool:
        """Until its input has left, a job that is offloaded keeps its spare time for sending."""
        agenda = self._agenda
        job = run.step.job
        if job not in self._required.racing:
            return agenda.fleet.concurrent_radio and not self._required.is_tight()
        sends = (e for e in agenda.entries_of(job) if e.step.kind == "send")
        return agenda.fleet.concurrent_radio or any(entry.state is DONE for entry in sends)

    def _is_quick(self, transfer: Entry) -> bool:
        rate_bps = self._context.rates_bps.get(transfer.step.peer)
        if rate_bps is None:
            return True  # only trying will tell
        left_bits = max(1, transfer.step.size_bits - transfer.moved_bits)
        return left_bits <= rate_bps * _QUICK_SHARE * self._agenda.timing.horizon_s

    def _is_dead_end(self, transfer: Entry) -> bool:
        """Whether this agent would take a product to relay, with no quick way to pass it on."""
        step = transfer.step
        if step.kind != "receive" or not step.to_relay or transfer.state is RUNNING:
            return False
        onward = self._agenda.sends(step.job, step.task)
        return not any(not send.ended and self._is_quick(send) for send in onward)

    def _is_open_way(self, send: Entry) -> bool:
        if send.state not in (READY, RUNNING) or send.stalled:
            return False
        return self._is_quick(send) and not self._partners.is_quiet(send.step.peer)
