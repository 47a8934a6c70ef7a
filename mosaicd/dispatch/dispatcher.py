"""The one thing that starts work. It does no I/O, and lasts as long as the daemon.

`handle` notes what has happened, and then lets the claimants have the processors in their order:

1. the plan's steps and the agent's required tasks, which pause anything but a pinned task
2. the agent's own submitted jobs, and others' tasks that only it can run
3. favours for other agents
4. runs that are far past their estimates
"""

import math
from typing import assert_never

from mosaicd.consensus.problem import alone_s, leeway_s
from mosaicd.consensus.wire import Kind, WireError
from mosaicd.dispatch import stimuli
from mosaicd.dispatch.blame import Blame
from mosaicd.dispatch.context import Context
from mosaicd.dispatch.estimates import Estimates, Learned
from mosaicd.dispatch.instructions import Instruction
from mosaicd.dispatch.messages import Advert, Complaint, Poll, Seek, Stamps
from mosaicd.dispatch.planned.follower import Follower
from mosaicd.dispatch.processors import Processors, Rank, Uses
from mosaicd.dispatch.stimuli import Stimulus
from mosaicd.dispatch.submitted.adverts import Adverts
from mosaicd.dispatch.submitted.attempts import Attempts
from mosaicd.dispatch.submitted.errands import Errands
from mosaicd.dispatch.submitted.helpers import Helpers
from mosaicd.dispatch.submitted.options import Options
from mosaicd.dispatch.submitted.orders import Orders
from mosaicd.dispatch.submitted.owner import OwnJobs
from mosaicd.dispatch.submitted.placement import Placement
from mosaicd.dispatch.submitted.relay import Relay
from mosaicd.dispatch.submitted.retrials import Retrials
from mosaicd.dispatch.submitted.streams import Streams
from mosaicd.dispatch.submitted.turns import Turns
from mosaicd.dispatch.submitted.unpaused import UnpausedRuns
from mosaicd.dispatch.values import Setup


class Dispatcher:
    def __init__(self, now: float, setup: Setup, incarnation: int, learned: list[Learned]) -> None:
        self.context = context = Context(now, setup, incarnation)
        self.processors = processors = Processors(context)
        self.estimates = estimates = Estimates(learned)
        self.blame = blame = Blame(context)
        self.follower: Follower | None = None  # during an execute phase
        self.garbled = 0  # messages that did not parse
        self._next_execute_at = math.inf

        self._relay = relay = Relay(context)
        self.helpers = helpers = Helpers(context, relay)
        self.orders = orders = Orders(context, helpers)
        self.jobs = jobs = OwnJobs(context, processors, blame, orders)
        self.unpaused = unpaused = UnpausedRuns(context, estimates, self._clear_until)
        self.options = options = Options(context, processors, estimates, orders, unpaused)
        self._turns = turns = Turns(context, jobs.queues)
        retrials = Retrials(context, estimates)
        placement = Placement(context, options, helpers, orders, blame, turns, retrials, jobs.blobs)
        self.placement = placement
        self._attempts = Attempts(
            context, jobs, placement, options, processors, helpers, orders, estimates, blame
        )
        self.errands = errands = Errands(context, processors, estimates, unpaused)
        self.adverts = Adverts(context, relay, processors, errands, jobs.queues, options, turns)
        self._streams = Streams(context)

    def handle(self, now: float, *happened: Stimulus) -> list[Instruction]:
        """What to do about whatever has happened."""
        self.context.now = now
        for stimulus in happened:
            self._note(stimulus)
        self._settle()
        return self.context.take_instructions()

    def deadline(self) -> float:
        """When to call `handle` again, even if nothing has happened by then."""
        return min(
            self.follower.deadline() if self.follower else math.inf,
            self.processors.deadline(),
            self.jobs.queues.next_expiry(),
            self._attempts.deadline(),
            self.errands.deadline(),
            self._streams.deadline(),
        )

    def _note(self, stimulus: Stimulus) -> None:
        match stimulus:
            case stimuli.RunEnded():
                self._on_run_ended(stimulus)
            case stimuli.RunLoading(run, is_loading):
                self.processors.note_loading(run, is_loading)
            case stimuli.Heard(sender, message):
                try:
                    self._on_heard(sender, message)
                except WireError:
                    self.garbled += 1
            case stimuli.Submitted(ticket, progress, products):
                self.jobs.add(ticket, progress, products)
            case stimuli.Departed(key, forwarded, sent_bytes):
                self.orders.on_departed(key, forwarded=forwarded, sent_bytes=sent_bytes)
                self.errands.on_departed(key)
                if self.follower:
                    self.follower.on_departed(stimulus)
            case stimuli.BlobDamaged(holder, name):
                self.jobs.on_damage(holder, name)
                self.errands.on_damage(holder)
            case stimuli.OrderArrived():
                self.errands.on_order(stimulus)
            case stimuli.ParcelArrived(digest):
                self.errands.on_parcel(digest)
            case stimuli.ReplyArrived(helper, reply):
                self._attempts.on_reply(helper, reply)
            case stimuli.ReleaseArrived(owner, release):
                self.errands.on_release(owner, release)
            case stimuli.ErrandRestored():
                self.errands.restore(stimulus)
            case stimuli.Cancelled(job, reason) if job in self.jobs.queues.tickets:
                self.jobs.end(self.jobs.queues.tickets[job], "cancelled", reason)
            case stimuli.Recovered(job, task, blob) if job in self.jobs.queues.tickets:
                self.jobs.recover(self.jobs.queues.tickets[job], task, blob)
            case stimuli.Aged(job, expires_at) if job in self.jobs.queues.tickets:
                self.jobs.queues.hasten(self.jobs.queues.tickets[job], expires_at)
            case stimuli.PlanAdvised(advice):
                self._end_execute()
                parts = self.context, self.processors, self.estimates, self.blame
                self.follower = Follower(*parts, advice)
                self._next_execute_at = advice.starts + self.context.fleet.timing.period_s
            case stimuli.ExecuteExpected(at):
                self._next_execute_at = at
            case stimuli.SharesAdvised(shares, until, loads):
                self._turns.advise(shares, loads, until)
            case stimuli.Alarm() if self.follower:
                self.follower.on_alarm(stimulus)
            case stimuli.ProductArrived() if self.follower:
                self.follower.on_product(stimulus)
            case stimuli.NeighboursChanged(neighbours):
                before = self.context.neighbours
                self.context.neighbours = neighbours
                self.helpers.on_neighbours(before)
            case stimuli.RatesChanged(rates_bps):
                if self.follower:
                    self.follower.on_rates_changing()
                self.context.rates_bps = rates_bps
            case stimuli.Configured(setup):
                self._configure(setup)
            case stimuli.Cancelled() | stimuli.Recovered() | stimuli.Aged():
                pass  # the job has ended
            case stimuli.Alarm() | stimuli.ProductArrived():
                pass  # the execute phase is over
            case _:
                assert_never(stimulus)

    def _settle(self) -> None:
        processors = self.processors
        processors.review()
        self.jobs.expire()
        self.errands.expire()
        self._streams.tick()
        self._attempts.review()
        if self.follower:
            self.follower.advance()
            if self.follower.over:
                self.follower = None
        processors.resume(Rank.OWN)
        if self.errands.are_waiting and (own := self._attempts.first_waiting()):
            self.errands.start(ahead_of=own)
        self._attempts.start()
        self.jobs.drop_stale()
        processors.resume(Rank.FAVOUR)
        self.errands.start()
        processors.resume(Rank.OVERDUE)
        processors.note_claims()
        self.adverts.tell_news()
        for suspicion in self.blame.take_fresh():
            for_s = suspicion.until - self.context.now
            self.helpers.complain(suspicion.agent, suspicion.task, for_s, suspicion.reason)

    def _on_run_ended(self, ended: stimuli.RunEnded) -> None:
        """A run that was stopped may still report its end, which is then ignored."""
        if ended.run in self.jobs.runs:
            self._attempts.on_run_ended(ended)
        elif ended.run in self.errands.runs:
            self.errands.on_run_ended(ended)
        elif self.follower and self.follower.owns(ended.run):
            self.follower.on_run_ended(ended)

    def _on_heard(self, sender: str, message: bytes) -> None:
        if message[0] == Kind.HEARTBEAT:
            if self.follower:
                self.follower.on_heartbeat(sender, message)
            return
        match datagram := self._relay.receive(sender, message):
            case Advert():
                self._attempts.on_advert(datagram)
            case Poll():
                self.adverts.on_poll(datagram)
            case Seek():
                self.adverts.on_seek(datagram)
            case Stamps():
                self.helpers.on_stamps(datagram)
            case Complaint():
                self.adverts.on_complaint(datagram)

    def _configure(self, setup: Setup) -> None:
        new_fleet = setup.fleet.digest != self.context.fleet.digest
        if new_fleet:
            self._end_execute()
            self.jobs.suspend()
            self.orders.clear()
            self.helpers.clear()
            self.adverts.clear()
            self.context.neighbours = {}
        self.context.configure(setup)
        if new_fleet:
            self.jobs.resume()
            self._streams.reconsider()
        self.errands.reconsider()

    def _end_execute(self) -> None:
        if self.follower:
            self.follower.finish()
            self.follower = None

    def _clear_until(self, uses: Uses) -> float:
        """Until when this agent's required work could do without these processors."""
        fleet = self.context.fleet
        me = self.context.setup.me
        pipelines = [pipeline for pipeline in fleet.owned(me.name) if pipeline.required]
        specs = [spec for pipeline in pipelines for spec in pipeline.tasks.values()]
        if all(self.processors.can_spare(uses, spec.uses) for spec in specs):
            return math.inf
        if self.follower and self.follower.required.unfinished():
            return self.follower.required.latest_start(alone=True)
        needed_s = alone_s(fleet, me, self.context.setup.capability)
        return self._next_execute_at + leeway_s(fleet.timing, needed_s)
