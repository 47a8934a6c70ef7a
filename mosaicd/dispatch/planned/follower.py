"""Follows one cycle's advice: which step goes next, when the plan and the world disagree.

The plan gives places and an order. A step starts as soon as it can, unless that would delay an
earlier one that is still expected. A step that is overdue is waited for only so long, and then the
rest of the plan goes on round it.
"""

import math
from collections.abc import Sequence

from mosaicd.dispatch.blame import Blame
from mosaicd.dispatch.context import Context
from mosaicd.dispatch.estimates import Estimates
from mosaicd.dispatch.instructions import EndExecute, SendProduct, StartRun
from mosaicd.dispatch.planned.advice import Advice
from mosaicd.dispatch.planned.agenda import Agenda, Entry
from mosaicd.dispatch.planned.partners import Partners
from mosaicd.dispatch.planned.precedence import Precedence
from mosaicd.dispatch.planned.pruning import prune
from mosaicd.dispatch.planned.required import LUCKY, RequiredWork
from mosaicd.dispatch.processors import Processors, Rank, TaskRun
from mosaicd.dispatch.states import DONE, FAILED, READY, RUNNING, WAITING
from mosaicd.dispatch.stimuli import Alarm, Departed, ProductArrived, RunEnded
from mosaicd.events import TransferStarted


class Follower:
    def __init__(
        self,
        context: Context,
        processors: Processors,
        estimates: Estimates,
        blame: Blame,
        advice: Advice,
    ) -> None:
        self._context = context
        self._processors = processors
        self._estimates = estimates
        self.agenda = Agenda(context, processors, advice)
        self._partners = Partners(context, self.agenda)
        self.required = RequiredWork(context, self.agenda, self._partners, estimates, blame)
        self._precedence = Precedence(context, self.agenda, self._partners, self.required)
        self._stale = True  # something has happened since the last choice
        self._blocked = False  # a step waits for a submitted task that cannot be paused
        self.over = False

    def owns(self, run: int) -> bool:
        return any(entry.run and entry.run.number == run for entry in self.agenda.entries)

    def on_heartbeat(self, sender: str, message: bytes) -> None:
        self._stale |= self._partners.receive(sender, message)

    def on_rates_changing(self) -> None:
        """Call this while the context still has the old rates."""
        for entry in self.agenda.entries:
            self.agenda.count_progress(entry)
        self._stale |= self.agenda.advice.fading

    def on_alarm(self, alarm: Alarm) -> None:
        self.agenda.alarm(alarm.cause, alarm.reason)
        self.required.guarded = True
        self._stale = True

    def on_run_ended(self, ended: RunEnded) -> None:
        agenda = self.agenda
        setup = self._context.setup
        entry = next(e for e in agenda.entries if e.run and e.run.number == ended.run)
        step = entry.step
        run = entry.run
        assert run is not None
        entry.run = None
        self._processors.release(run, DONE if ended.product else FAILED)
        self._stale = True
        if ended.product is None:
            agenda.failed.add((step.job, step.task))
            entry.move(FAILED)
            if run.timed_out:
                agenda.alarm("overrun", f"{step.task} of {step.job.owner} overran")
            return
        agenda.held.add((step.job, step.task))
        agenda.complete(entry)
        about = step.job.pipeline, agenda.spec(step), setup.me.name, setup.me.kind
        if setup.me.kind in about[1].time_s:
            ran_s = run.worked_s(self._context.now) / setup.capability.time
            self._estimates.observe(*about, ran_s, ended.product.size)

    def on_product(self, arrived: ProductArrived) -> None:
        agenda = self.agenda
        if arrived.whole:
            agenda.held.add((arrived.job, arrived.task))
        for entry in agenda.open(arrived.job):
            step = entry.step
            if step.kind != "receive" or step.task != arrived.task:
                continue
            if arrived.whole or arrived.key == agenda.key(step):
                agenda.complete(entry)
        self._stale = True

    def on_departed(self, departed: Departed) -> None:
        for entry in self.agenda.open():
            if entry.posted and departed.key == self.agenda.key(entry.step):
                entry.posted = False
                if departed.forwarded:
                    self.agenda.complete(entry)
                else:
                    self.agenda.drop(entry, "its bundle could not be stored, or has expired")
                self._stale = True

    def advance(self) -> None:
        agenda = self.agenda
        self._stale |= self._blocked or self._context.now >= agenda.wake_at
        while self._stale:  # it goes round again only after dropping a step or pausing a task
            self._stale = False
            self._blocked = False
            agenda.wake_at = math.inf
            self._heed_partners()
            self._mind_the_time()
            prune(agenda, self.required)
            self.required.review()
            prune(agenda, self.required)
            self._partners.update(self._start_what_can())
        self._partners.beat()
        said_all = self._partners.deadline() == math.inf
        if not agenda.open() and (said_all or agenda.reached(agenda.ends)):
            self.finish()

    def deadline(self) -> float:
        return min(self.agenda.wake_at, self._partners.deadline(), self.agenda.ends)

    def finish(self) -> None:
        agenda = self.agenda
        for entry in agenda.open():
            agenda.drop(entry, "the execute phase is over")
        self.required.judge_helpers()
        sends = [entry for entry in agenda.entries if entry.step.kind == "send"]
        sent = {(e.step.job, e.step.task) for e in sends if e.state is DONE}
        unsent = (e.step for e in sends if e.state is not DONE and not e.step.detour)
        self.over = True
        ending = EndExecute(
            cycle=agenda.advice.cycle,
            sent=sent - {(step.job, step.task) for step in unsent},
            reason=agenda.reason,
            missed_required=bool(self.required.unfinished()),
            disturbed=agenda.disturbed,
        )
        self._context.do(ending)

    def _heed_partners(self) -> None:
        agenda = self.agenda
        for entry in agenda.open():
            step = entry.step
            if step.kind == "run":
                continue
            beat = self._partners.heard(step.peer)
            if step.detour and entry.state is WAITING and step.number in beat.done:
                agenda.drop(entry, "its product came another way")
            elif step.kind == "send" and step.number in beat.done:
                agenda.complete(entry)
            elif step.number in beat.given_up or step.number in beat.broken:
                entry.broken = step.number in beat.broken
                agenda.drop(entry, f"{step.peer} gave it up")
            elif entry.state is RUNNING and not self._partner_is_with(entry):
                agenda.suspend(entry)

    def _mind_the_time(self) -> None:
        agenda = self.agenda
        for entry in agenda.open():
            if entry.state is RUNNING and agenda.reached(self.required.must_end_by(entry)):
                if entry.run:
                    self._stop(entry, "its time in the execute phase ran out")
                else:
                    agenda.suspend(entry)
        if agenda.reached(agenda.ends):
            for entry in agenda.open():
                agenda.drop(entry, "the execute phase is over")

    def _start_what_can(self) -> list[Entry]:
        """Returns the sends that could go, if only their receivers were listening."""
        entries = sorted(self.agenda.open(), key=self._precedence.of)
        expected: list[Entry] = []  # the earlier steps that cannot start yet
        offered = []
        jobs = set()
        for entry in entries:
            step = entry.step
            first_of_job = step.job not in jobs
            jobs.add(step.job)
            if entry.run:
                jobs.discard(step.job)  # what follows a task that runs here is on its way
            if entry.state is RUNNING or entry.ended:
                continue
            making_way = self._making_way(entry, expected) if self._is_due(entry) else None
            if making_way is not None and self._partner_is_ready(entry):
                for other in making_way:
                    self.agenda.suspend(other)
                    self._stale |= other.run is not None  # so that latest starts are looked at anew
                self._start(entry)
                continue
            if making_way is not None and step.kind == "send":
                offered.append(entry)
            if first_of_job and not entry.ended:
                expected.append(entry)
        return [entry for entry in offered if self._room_for(entry) is not None]

    def _is_due(self, entry: Entry) -> bool:
        """Whether the step itself is ready to start, and there is time for it."""
        agenda = self.agenda
        step = entry.step
        if entry.state is not READY or not agenda.reached(agenda.advice.starts + step.not_before_s):
            return False
        now = self._context.now
        if step.kind != "run":
            is_answer = step.kind == "receive" and step.job in self.required.racing
            least_s = agenda.timing.step_s / (10 if is_answer else 2)
            if not self._precedence.is_worth_trying(entry):
                return False
            return now + least_s < self.required.must_end_by(entry)
        if entry.run:  # it is paused
            return step.vital or now + entry.run.left_s(now) <= self.required.must_end_by(entry)
        if refusal := self._refusal(entry):
            agenda.drop(entry, refusal)
            if step.vital:
                agenda.failed.add((step.job, step.task))
                agenda.alarm("overrun", f"{step.task} cannot start: {refusal}")
            self._stale = True
            return False
        return step.vital or now + step.time_s <= self.required.must_end_by(entry)

    def _refusal(self, entry: Entry) -> str:
        agenda = self.agenda
        step = entry.step
        now = self._context.now
        pinned = agenda.is_pinned(step)
        if pinned and (step.job, step.task) in agenda.spent:
            return "it is pinned, and has already run"
        if any(agenda.capacity(kind) < count for kind, count in entry.uses.items()):
            return "this board lacks the processors that it uses"
        least_s = step.time_s * (LUCKY if step.vital and not pinned else 1)
        if now + least_s > agenda.ends:
            return "too little time was left"
        return "its job has expired" if now + least_s > agenda.advice.expiries[step.job] else ""

    def _making_way(self, entry: Entry, expected: Sequence[Entry]) -> list[Entry] | None:
        """The steps to suspend so that a step can start. None if it must not start now."""
        claims = [other for other in expected if self._precedence.would_delay(entry, other)]
        making_way = self._room_for(entry, claims)
        if making_way is None or entry.step.kind != "run":
            return making_way
        frees_processors = any(other.run for other in making_way)
        return making_way if frees_processors or self._has_processors(entry) else None

    def _room_for(self, entry: Entry, claims: Sequence[Entry] = ()) -> list[Entry] | None:
        agenda = self.agenda
        active = [other for other in agenda.entries if other.state is RUNNING]

        def fits(others: Sequence[Entry]) -> bool:
            return all(
                count + sum(other.uses.get(kind, 0) for other in others) <= agenda.capacity(kind)
                for kind, count in entry.uses.items()
            )

        if fits([*active, *claims]):
            return []
        yielding = [other for other in active if self._precedence.yields(other, entry)]
        staying = [other for other in active if other not in yielding]
        if not fits([*staying, *claims]):
            return None
        for other in sorted(yielding, key=self._precedence.of):
            if fits([*staying, *claims, other]):
                staying.append(other)
        return [other for other in yielding if other not in staying]

    def _has_processors(self, entry: Entry) -> bool:
        """A pinned task of a submitted job cannot be paused. Required work waits only so long."""
        agenda = self.agenda
        step = entry.step
        if self._processors.can_start(entry.uses, Rank.PLANNED):
            return True
        self._blocked = True
        if step.vital:
            self.required.guarded = True
            return agenda.reached(self.required.latest_start(alone=True))
        patience_s = agenda.timing.grace_s / 2
        return step.required and agenda.reached(agenda.advice.starts + step.start_s + patience_s)

    def _partner_is_ready(self, entry: Entry) -> bool:
        step = entry.step
        if step.kind == "run":
            return True
        if entry.stalled and self._partners.heard_at(step.peer) <= entry.suspended_at:
            return False
        beat = self._partners.heard(step.peer)
        offered = step.kind == "receive" and step.number in beat.offered
        return (offered or step.number == beat.active) and not self._partners.is_quiet(step.peer)

    def _partner_is_with(self, entry: Entry) -> bool:
        beat = self._partners.heard(entry.step.peer)
        number = entry.step.number
        return number == beat.active or number in beat.offered or number in beat.done

    def _start(self, entry: Entry) -> None:
        agenda = self.agenda
        context = self._context
        step = entry.step
        entry.move(RUNNING)
        entry.began_at = context.now
        entry.counted_at = context.now
        if entry.run:
            self._processors.go_on(entry.run)
            agenda.reached(self.required.must_end_by(entry))
            return
        if step.kind == "run":
            self._start_run(entry)
            return
        context.emit(TransferStarted(str(step.job), step.task, step.peer, step.kind, step.number))
        if step.kind == "send":
            entry.posted = True
            context.do(SendProduct(agenda.key(step), step.job, step.task, step.peer, step.share))
        agenda.reached(self.required.must_end_by(entry))

    def _start_run(self, entry: Entry) -> None:
        agenda = self.agenda
        context = self._context
        step = entry.step
        spec = agenda.spec(step)
        declared_s = (
            spec.time_s.get(context.setup.me.kind, step.time_s) * context.setup.capability.time
        )
        me = context.setup.me
        learned = self._estimates.find(step.job.pipeline, spec, me.name, me.kind)
        learned_s = learned.mean_s * context.setup.capability.time if learned else 0
        limit_s = max(declared_s, learned_s, step.time_s) + agenda.timing.grace_s
        if agenda.is_pinned(step):
            agenda.spent.add((step.job, step.task))
        elif step.vital and len(self.required.unfinished()) == 1:
            limit_s = math.inf  # it is not killed for being slow while it can still finish
        else:
            limit_s = max(limit_s, 2 * step.time_s)
        entry.run = TaskRun(
            number=context.next_serial(),
            uses=entry.uses,
            rank=Rank.PLANNED,
            estimate_s=step.time_s,
            limit_s=spec.timeout_s or limit_s,
        )
        instruction = StartRun(
            run=entry.run.number,
            job=step.job,
            task=step.task,
            time_s=declared_s,
            life_s=agenda.advice.expiries[step.job] - context.now,
            reward=step.reward,
        )
        self._processors.start(entry.run, instruction)
        agenda.reached(self.required.must_end_by(entry))

    def _stop(self, entry: Entry, reason: str) -> None:
        step = entry.step
        self.agenda.drop(entry, reason)
        self.agenda.failed.add((step.job, step.task))
        self.agenda.alarm("overrun", f"{step.task} of {step.job.owner} overran")
