"""The tasks that this agent runs for other agents' submitted jobs."""

import bisect
import math
from collections.abc import Collection, Iterator

import msgspec

from mosaicd.consensus.world import Job
from mosaicd.dispatch.context import Context
from mosaicd.dispatch.estimates import Estimates
from mosaicd.dispatch.instructions import (
    DropBlobs,
    ForgetErrand,
    Recall,
    SaveErrand,
    SendLetter,
    StartRun,
    holder_of,
)
from mosaicd.dispatch.messages import Order, OrderNews, Phase, Release, Reply, Stage
from mosaicd.dispatch.processors import Processors, Rank, TaskRun
from mosaicd.dispatch.states import DONE, DROPPED, FAILED, PLACED, READY, WAITING
from mosaicd.dispatch.stimuli import ErrandRestored, OrderArrived, RunEnded
from mosaicd.dispatch.submitted.errand import Errand, misfit
from mosaicd.dispatch.submitted.unpaused import UnpausedRuns
from mosaicd.dispatch.values import Blob, Ticket
from mosaicd.fleet.model import ANY

MAX_ERRANDS = 4096
_MAX_RELEASED = 4096
_MAX_COUNTED = 256  # waiting errands that go into an advert's backlog
_NEEDLESS_RUN_S = 120.0
_UNWANTED = "its owner no longer wants it"
_INTERRUPTED = "it was interrupted, and a pinned task never starts twice"


def _turn(errand: Errand) -> tuple[int, float]:
    return -errand.order.priority, errand.fair_turn_s


class Errands:
    def __init__(
        self,
        context: Context,
        processors: Processors,
        estimates: Estimates,
        unpaused: UnpausedRuns,
    ) -> None:
        self._context = context
        self._processors = processors
        self._estimates = estimates
        self._unpaused = unpaused
        self._errands: dict[tuple[str, int], Errand] = {}  # by owner and number
        self._ready: list[Errand] = []  # in turn
        self._replies: dict[bytes, Errand] = {}
        self._released: dict[tuple[int, int | None], None] = {}  # a release may overtake its order
        # Owners of equal priority get equal time, by start-time fair queueing.
        self._given_s: dict[str, float] = {}
        self._turn_s = 0.0
        self._expiry = math.inf  # none expires sooner
        self.runs: dict[int, Errand] = {}
        self.news: dict[str, set[int]] = {}  # by owner: the orders that have moved on

    def __iter__(self) -> Iterator[Errand]:
        return iter(self._errands.values())

    @property
    def are_waiting(self) -> bool:
        return bool(self._ready)

    def on_order(self, arrived: OrderArrived) -> None:
        order = arrived.order
        if known := self._errands.get((arrived.owner, order.number)):
            self._repeat(known, arrived.missing)
            return
        is_withdrawn = (order.token, order.number) in self._released and not order.repeat
        if is_withdrawn or (order.token, None) in self._released:
            self._context.do(DropBlobs(holder_of(order.token, order.number)))
            return
        coming = {order.inputs[name].digest for name in order.coming if name in order.inputs}
        reply = Reply(order.number, order.job, order.token, order.tasks[0])
        if arrived.spent:
            reply = msgspec.structs.replace(reply, failure=_INTERRUPTED)
        elif refusal := arrived.refusal or self._refusal(arrived.owner, order):
            reply = msgspec.structs.replace(reply, refusal=refusal)
        elif lacks := tuple(sorted(set(arrived.missing) - coming)):
            reply = msgspec.structs.replace(reply, refusal="it lacks an input", lacks=lacks)
        else:
            errand = self._take(arrived.owner, order, arrived.life_s, arrived.missing)
            self._save(errand)
            self._check_ready(errand)
            return
        self._context.do(DropBlobs(holder_of(order.token, order.number)))
        self._context.do(SendLetter(b"", arrived.owner, reply, arrived.life_s, urgent=True))

    def restore(self, restored: ErrandRestored) -> None:
        order = restored.order
        if self._misfit(restored.owner, order):
            self._context.do(ForgetErrand(order))
            return
        errand = self._take(restored.owner, order, restored.life_s, restored.missing)
        if restored.reply:
            errand.reply = restored.reply
            errand.move(DONE if restored.reply.product else FAILED)
            self._send_reply(errand)  # the first may never have reached the store
        elif restored.started:
            self._finish(errand, failure=_INTERRUPTED)
        else:
            self._check_ready(errand)

    def on_parcel(self, digest: bytes) -> None:
        for errand in self:
            if digest in errand.missing:
                errand.missing.discard(digest)
                self._check_ready(errand)

    def on_release(self, owner: str, release: Release) -> None:
        self._released[release.token, release.number] = None
        if len(self._released) > _MAX_RELEASED:
            del self._released[next(iter(self._released))]
        for errand in list(self):
            order = errand.order
            same_job = errand.owner == owner and order.token == release.token
            if not same_job or release.number not in (None, order.number):
                continue
            if release.may_finish and errand.run and self._is_worth_finishing(errand):
                errand.run.rank = Rank.OVERDUE
                errand.needless = True
                errand.expires_at = min(errand.expires_at, self._context.now + _NEEDLESS_RUN_S)
                self._expiry = min(self._expiry, errand.expires_at)
            else:
                self._drop(errand, _UNWANTED)

    def on_departed(self, key: bytes) -> None:
        if errand := self._replies.pop(key, None):
            errand.replying = False
            if not errand.pinned:
                self._forget(errand)

    def on_damage(self, holder: str) -> None:
        """A pinned task's product cannot be sent, nor made again. Its next reply says so."""
        for errand in self:
            if errand.holder == holder and errand.pinned and errand.reply:
                failure = "its product was damaged on disk"
                errand.reply = msgspec.structs.replace(errand.reply, product=None, failure=failure)

    def on_run_ended(self, ended: RunEnded) -> None:
        errand = self.runs.pop(ended.run)
        assert errand.run is not None
        self._processors.release(errand.run, DONE if ended.product else FAILED)
        self._conclude(errand, ended)

    def reconsider(self) -> None:
        """A new fleet file or agent file is in force."""
        for errand in list(self):
            if self._misfit(errand.owner, errand.order):
                self._drop(errand, "the configuration no longer allows it")
            else:
                tasks = self._context.fleet.pipelines[errand.job.pipeline].tasks
                errand.specs = [tasks[name] for name in errand.order.tasks]

    def expire(self) -> None:
        now = self._context.now
        if now >= self._expiry:
            for errand in [errand for errand in self if errand.expires_at <= now]:
                self._drop(errand, _UNWANTED if errand.needless else "its job has expired")
            self._expiry = min((errand.expires_at for errand in self), default=math.inf)

    def deadline(self) -> float:
        return self._expiry if self._errands else math.inf

    def start(self, ahead_of: Ticket | None = None) -> None:
        """Start what has room. With a job of this agent's own, only what goes before that."""
        full: set[str] = set()
        for errand in self._ready[:_MAX_COUNTED]:
            uses = errand.spec.uses
            if uses.keys() & full or (ahead_of and not _goes_first(errand, ahead_of)):
                continue
            if not self._processors.can_start(uses, errand.rank, errand.order.priority):
                full.update(uses)
            elif not errand.pinned or self._unpaused.fits_now(errand.job.pipeline, errand.spec):
                self._run(errand)

    def backlog(self, kind: str) -> list[tuple[int, float]]:
        """The processors of a kind, and the time, that each waiting errand will take."""
        awaiting = [errand for errand in self if errand.state is WAITING]
        waiting = [*self._ready[:_MAX_COUNTED], *awaiting[:_MAX_COUNTED]]
        return [(errand.spec.uses.get(kind, 0), self._time_s(errand)) for errand in waiting]

    def report(self, owner: str, number: int) -> OrderNews:
        errand = self._errands.get((owner, number))
        return errand.news(self._context.now) if errand else OrderNews(number, Phase.UNKNOWN)

    def _refusal(self, owner: str, order: Order) -> str:
        setup = self._context.setup
        if reason := self._misfit(owner, order):
            return reason
        spec = setup.fleet.pipelines[Job.parse(order.job).pipeline].tasks[order.tasks[0]]
        if spec.runs_on == ANY and not setup.helps:
            return "it takes no work for others"
        return "it has too many tasks waiting" if len(self._errands) >= MAX_ERRANDS else ""

    def _misfit(self, owner: str, order: Order) -> str:
        return misfit(self._context.setup, self._processors, owner, order)

    def _take(self, owner: str, order: Order, life_s: float, missing: Collection[bytes]) -> Errand:
        context = self._context
        job = Job.parse(order.job)
        specs = [context.fleet.pipelines[job.pipeline].tasks[name] for name in order.tasks]
        errand = Errand(
            owner=owner,
            order=order,
            job=job,
            specs=specs,
            expires_at=context.now + life_s,
            pinned=context.pinned(job.pipeline, specs[0], owner),
            missing=set(missing),
            blobs=dict(order.inputs),
            arrived_at=context.now,
        )
        self._errands[owner, order.number] = errand
        self._expiry = min(self._expiry, errand.expires_at)
        return errand

    def _is_worth_finishing(self, errand: Errand) -> bool:
        """Stopping a function costs its worker, so one whose first call is slow would stay cold."""
        if errand.spec.name not in self._context.setup.functions:
            return False
        others = sum(other.needless for other in self.runs.values() if other is not errand)
        return others < self._processors.slots(errand.spec.uses)

    def _repeat(self, errand: Errand, missing: Collection[bytes]) -> None:
        """Its owner has ordered a pinned task again, which must not start again."""
        if errand.state is WAITING:
            errand.missing = set(missing)
            self._check_ready(errand)
        elif errand.reply and not errand.replying:
            self._send_reply(errand)
        self._note(errand)

    def _check_ready(self, errand: Errand) -> None:
        if errand.state is WAITING and not errand.missing:
            errand.arrived_at = self._context.now
            errand.fair_turn_s = max(self._turn_s, self._given_s.get(errand.owner, 0))
            self._given_s[errand.owner] = errand.fair_turn_s + self._time_s(errand)
            self._enqueue(errand)
            self._note(errand)

    def _enqueue(self, errand: Errand) -> None:
        errand.move(READY)
        bisect.insort(self._ready, errand, key=_turn)

    def _time_s(self, errand: Errand) -> float:
        setup = self._context.setup
        about = errand.job.pipeline, errand.spec, setup.me.name, setup.me.kind
        return self._estimates.time_s(*about) * setup.capability.time

    def _run(self, errand: Errand) -> None:
        context = self._context
        setup = context.setup
        spec = errand.spec
        about = errand.job.pipeline, spec, setup.me.name, setup.me.kind
        self._ready.remove(errand)
        self._turn_s = max(self._turn_s, errand.fair_turn_s)
        errand.move(PLACED)
        errand.run = TaskRun(
            number=context.next_serial(),
            uses=spec.uses,
            rank=errand.rank,
            estimate_s=self._time_s(errand),
            limit_s=self._estimates.timeout_s(*about, factor=setup.capability.time),
            priority=errand.order.priority,
            pausable=not errand.pinned,
            patience_s=self._estimates.patience_s(*about) * setup.capability.time,
        )
        mark = SaveErrand(errand.owner, errand.order, errand.expires_at, started=True)
        instruction = StartRun(
            run=errand.run.number,
            job=errand.job,
            task=spec.name,
            time_s=spec.time_s[setup.me.kind] * setup.capability.time,
            holder=errand.holder,
            inputs={need: errand.blobs[need] for need in spec.needs},
            parameters=errand.order.parameters,
            mark=mark if errand.pinned else None,
        )
        self.runs[errand.run.number] = errand
        self._processors.start(errand.run, instruction)
        if not errand.stages:
            self._note(errand)

    def _conclude(self, errand: Errand, ended: RunEnded) -> None:
        setup = self._context.setup
        assert errand.run is not None
        spec = errand.spec
        ran_s = errand.run.worked_s(self._context.now)
        errand.run = None
        if errand.needless:
            self._drop(errand, _UNWANTED)
            return
        if ended.lost_input:
            order = errand.order
            lacks = (errand.blobs[ended.lost_input].digest,)
            reply = Reply(
                order.number, order.job, order.token, spec.name, refusal="damage", lacks=lacks
            )
            life_s = errand.expires_at - self._context.now
            self._drop(errand, "")
            self._context.do(SendLetter(b"", errand.owner, reply, life_s, urgent=True))
            return
        errand.stages.append(Stage(spec.name, ran_s, ended.product.size if ended.product else 0))
        if ended.product is None:
            self._finish(errand, failure=ended.account)
            return
        about = errand.job.pipeline, spec, setup.me.name, setup.me.kind
        self._estimates.observe(*about, ran_s / setup.capability.time, ended.product.size)
        errand.blobs[spec.name] = ended.product
        if len(errand.stages) < len(errand.specs):
            self._enqueue(errand)
        else:
            self._finish(errand, product=ended.product)

    def _finish(self, errand: Errand, *, product: Blob | None = None, failure: str = "") -> None:
        order = errand.order
        errand.move(DONE if product else FAILED)
        errand.reply = Reply(
            number=order.number,
            job=order.job,
            token=order.token,
            task=errand.stages[-1].task if errand.stages else order.tasks[0],
            stages=tuple(errand.stages),
            held_s=self._context.now - errand.arrived_at,
            product=product,
            failure=failure,
        )
        self._save(errand)
        self._send_reply(errand)
        self._note(errand)

    def _send_reply(self, errand: Errand) -> None:
        assert errand.reply is not None
        errand.replying = True
        self._replies[errand.key] = errand
        instruction = SendLetter(
            key=errand.key,
            to=errand.owner,
            letter=errand.reply,
            life_s=errand.expires_at - self._context.now,
            holder=errand.holder,
            enclosed=[errand.reply.task] if errand.reply.product else [],
            urgent=errand.order.priority > 0,
            durable=errand.order.sole,
        )
        self._context.do(instruction)

    def _save(self, errand: Errand) -> None:
        if errand.order.sole:
            started = errand.pinned and errand.reply is not None
            self._context.do(
                SaveErrand(errand.owner, errand.order, errand.expires_at, started, errand.reply)
            )

    def _drop(self, errand: Errand, reason: str) -> None:
        if errand.state is READY:
            self._ready.remove(errand)
        if errand.run:
            del self.runs[errand.run.number]
            self._processors.stop(errand.run, reason)
        if self._replies.pop(errand.key, None):
            self._context.do(Recall(errand.key))
        if not errand.ended:
            errand.move(DROPPED)
        self._forget(errand)

    def _forget(self, errand: Errand) -> None:
        del self._errands[errand.owner, errand.order.number]
        self._context.do(
            ForgetErrand(errand.order) if errand.order.sole else DropBlobs(errand.holder)
        )

    def _note(self, errand: Errand) -> None:
        self.news.setdefault(errand.owner, set()).add(errand.order.number)


def _goes_first(errand: Errand, own: Ticket) -> bool:
    """A board's own jobs come before favours, so that helping never makes it slower."""
    if errand.order.priority != own.priority:
        return errand.order.priority > own.priority
    return errand.order.sole and errand.arrived_at <= own.submitted_at
