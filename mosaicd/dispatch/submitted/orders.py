"""An owner's orders to its helpers, from their sending until they are answered or given up."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from mosaicd.dispatch.context import Context
from mosaicd.dispatch.instructions import Recall, SendLetter, holder_of
from mosaicd.dispatch.messages import Advert, Order, Parcel, Phase, Release
from mosaicd.dispatch.submitted.helpers import Helper, Helpers
from mosaicd.dispatch.submitted.jobs import OwnJob
from mosaicd.dispatch.submitted.open_order import Doubt, OpenOrder, OrderEstimate
from mosaicd.dispatch.values import Blob, Ticket

LETTER_BYTES = 300  # an order or a reply without its files, and its bundle's headers
_MARGIN_S = 0.05  # on top of every estimate, before an order counts as late
_LOST_S = 3.0
_MAX_REPEATED = 1024
_MIN_RELEASE_LIFE_S = 60.0


@dataclass(eq=False)
class _Transit:
    """A parcel that is still in this agent's store."""

    helper: Helper
    blob: Blob
    sent_at: float
    recalled_at: float | None = None


@dataclass
class _Book:
    """What is under way to one helper."""

    orders: dict[int, OpenOrder] = field(default_factory=dict)
    parcels: dict[bytes, _Transit] = field(default_factory=dict)  # by digest
    arrived_at: float = -math.inf  # of the latest order
    clear_at: float = -math.inf  # when all that was sent should have crossed


class Orders:
    def __init__(self, context: Context, helpers: Helpers) -> None:
        self._context = context
        self._helpers = helpers
        self._books: dict[str, _Book] = {}
        self._by_token: dict[int, list[OpenOrder]] = {}
        self._bundles: dict[bytes, OpenOrder | _Transit] = {}
        self._uses: dict[bytes, int] = {}  # how many recent jobs had each large input

    def __iter__(self) -> Iterator[OpenOrder]:
        return (order for book in self._books.values() for order in book.orders.values())

    def at(self, helper: Helper) -> list[OpenOrder]:
        return list(self._book(helper).orders.values())

    def of(self, job: OwnJob, task: str | None = None) -> list[OpenOrder]:
        orders = self._by_token.get(job.ticket.token, ())
        return [order for order in orders if task in (None, order.task)]

    def find(self, helper: str, number: int) -> OpenOrder | None:
        book = self._books.get(helper)
        return book.orders.get(number) if book else None

    def clear(self) -> None:
        """The fleet file has changed, and every order is closed. Parcels go on by themselves."""
        self._books.clear()
        self._bundles.clear()

    def note_inputs(self, ticket: Ticket) -> None:
        for _, blob in ticket.inputs:
            if not blob.small:
                self._uses[blob.digest] = self._uses.pop(blob.digest, 0) + 1
        while len(self._uses) > _MAX_REPEATED:
            del self._uses[next(iter(self._uses))]

    def is_shared(self, blob: Blob) -> bool:
        """Whether job after job has this input, as they do a map or a model."""
        return self._uses.get(blob.digest, 0) > 1

    def must_send(self, helper: Helper, blob: Blob) -> bool:
        held = blob.digest in helper.holds or blob.digest in self._book(helper).parcels
        return blob.small or not held

    def queue_s(self, helper: Helper) -> float:
        """How long the first hop to it is busy with what has been sent already."""
        now = self._context.now
        first_hop = helper.path.hops[:2]
        total_s = 0.0
        for other in self._helpers:
            if other.path.hops[:2] == first_hop and not other.silent:
                # What is overdue is taken to need half of its delay again.
                left_s = self._book(other).clear_at - now
                if self._travelling(other) or self._book(other).parcels:
                    total_s += left_s if left_s > 0 else -left_s / 2
        return total_s

    def send(
        self,
        job: OwnJob,
        helper: Helper,
        tasks: Sequence[str],
        forecast: OrderEstimate,
        *,
        why: str,
        alone_s: float,
    ) -> None:
        context = self._context
        ticket = job.ticket
        pipeline = context.fleet.pipelines[ticket.job.pipeline]
        specs = [pipeline.tasks[task] for task in tasks]
        pinned = context.pinned(pipeline.name, specs[0], context.me)
        sole = len(context.places(pipeline.name, specs[0], context.me)) == 1
        needs = dict.fromkeys(need for spec in specs for need in spec.needs if need not in tasks)
        inputs = {need: job.blobs[need] for need in needs}
        # An absent helper cannot ask for what it lacks, so its order holds everything.
        enclosed = tuple(name for name, blob in inputs.items() if blob.small or helper.silent)
        parcels = {name: blob for name, blob in inputs.items() if name not in enclosed}
        new = {name: blob for name, blob in parcels.items() if self.must_send(helper, blob)}
        book = self._book(helper)
        stamps = context.setup.stamps
        order = Order(
            number=_pinned_number(ticket, tasks[0]) if pinned else context.next_serial(),
            job=str(ticket.job),
            token=ticket.token,
            tasks=tuple(tasks),
            versions=tuple(stamps[task].version if task in stamps else None for task in tasks),
            inputs=inputs,
            enclosed=enclosed,
            coming=tuple(n for n, b in parcels.items() if n in new or b.digest in book.parcels),
            parameters={**pipeline.parameters, **(ticket.parameters or {})},
            priority=ticket.priority,
            life_s=max(0, ticket.expires_at - context.now),
            age_s=max(0, context.now - ticket.submitted_at),
            sole=sole,
            repeat=tasks[0] in job.progress.started,
        )
        wire_bytes = LETTER_BYTES + sum(inputs[name].size for name in (*enclosed, *new))
        entry = OpenOrder(
            order=order,
            job=job,
            helper=helper,
            uses=specs[0].uses,
            forecast=forecast,
            why=why,
            sent_at=context.now,
            wire_bytes=wire_bytes,
            incarnation=helper.incarnation,
            due_at=context.now + 2 * (forecast.queue_s + forecast.in_s) + _MARGIN_S,
            alone_s=alone_s,
        )
        book.orders[order.number] = entry
        book.clear_at = max(book.clear_at, context.now + forecast.queue_s)
        book.clear_at += helper.path.out_s(wire_bytes)
        self._by_token.setdefault(ticket.token, []).append(entry)
        self._bundles[_order_key(entry)] = entry
        self._post(_order_key(entry), helper, order, ticket, enclosed, sole=sole)
        for name, blob in parcels.items():
            if name in new:
                self._send_parcel(helper, ticket, name, blob, sole=sole)
            elif blob.digest in helper.holds:
                helper.remember(blob.digest)
        self._watch(helper)

    def send_ahead(self, helper: Helper, ticket: Ticket, name: str, blob: Blob) -> None:
        """Send an input with no order, for the jobs to come."""
        start_at = self._context.now + self.queue_s(helper)
        self._book(helper).clear_at = start_at + helper.path.out_s(blob.size)
        self._send_parcel(helper, ticket, name, blob, sole=False)

    def _send_parcel(
        self, helper: Helper, ticket: Ticket, name: str, blob: Blob, *, sole: bool
    ) -> None:
        book = self._book(helper)
        if blob.digest not in book.parcels:
            transit = book.parcels[blob.digest] = _Transit(helper, blob, self._context.now)
            self._bundles[_parcel_key(transit)] = transit
            self._post(_parcel_key(transit), helper, Parcel(blob), ticket, [name], sole=sole)

    def close(self, entry: OpenOrder, *, release: bool = False) -> None:
        """Forget an order, and take back what has not left. With `release`, tell its helper."""
        book = self._book(entry.helper)
        del book.orders[entry.order.number]
        siblings = self._by_token[entry.order.token]
        siblings.remove(entry)
        if not siblings:
            del self._by_token[entry.order.token]
        if self._bundles.pop(_order_key(entry), None):
            self._context.do(Recall(_order_key(entry)))
        wanted = {blob.digest for o in book.orders.values() for blob in o.order.inputs.values()}
        for blob in entry.order.inputs.values():
            transit = book.parcels.get(blob.digest)
            if transit and blob.digest not in wanted and not self.is_shared(blob):
                del book.parcels[blob.digest]
                transit.recalled_at = self._context.now
                self._context.do(Recall(_parcel_key(transit)))
        if not self._travelling(entry.helper) and not book.parcels:
            book.clear_at = -math.inf
        if release:
            self.release(entry.helper.name, entry.job.ticket, entry.order.number, may_finish=True)
        self._watch(entry.helper)

    def release(
        self, helper: str, ticket: Ticket, number: int | None = None, *, may_finish: bool
    ) -> None:
        life_s = max(_MIN_RELEASE_LIFE_S, ticket.expires_at - self._context.now)
        letter = Release(ticket.token, number, may_finish)
        self._context.do(SendLetter(b"", helper, letter, life_s, urgent=True))

    def on_departed(self, key: bytes, *, forwarded: bool, sent_bytes: int) -> None:
        sent = self._bundles.pop(key, None)
        if isinstance(sent, OpenOrder):
            sent.departed = True
        elif sent is not None:
            book = self._book(sent.helper)
            if book.parcels.get(sent.blob.digest) is sent:
                del book.parcels[sent.blob.digest]
            if forwarded:
                sent.helper.remember(sent.blob.digest)
            elif sent.recalled_at is not None:
                self._measure_recalled(sent, sent.recalled_at, sent_bytes)

    def on_advert(self, helper: Helper, advert: Advert) -> list[OpenOrder]:
        """Returns the orders that the helper turns out to have lost."""
        now = self._context.now
        book = self._book(helper)
        for news in advert.orders:
            entry = book.orders.get(news.number)
            if entry is None:
                continue
            if news.phase >= Phase.QUEUED:
                entry.unheard_since = None
                entry.incarnation = advert.incarnation
                entry.ran_s = news.ran_ms / 1000
                self.on_arrival(entry, now - news.held_ms / 1000)
            elif entry.departed and not self._awaits_parcel(entry):
                entry.unheard_since = min(entry.unheard_since or now, now)
            if news.phase > entry.phase:
                self._enter_phase(entry, news.phase, news.size)
        return [entry for entry in book.orders.values() if self._is_lost(entry, advert)]

    def on_arrival(self, entry: OpenOrder, heard_at: float) -> None:
        """The helper has all its inputs. News sent at that moment would be here at `heard_at`."""
        if entry.arrived_at is not None:
            return
        helper = entry.helper
        book = self._book(helper)
        entry.arrived_at = max(entry.sent_at, heard_at)
        began_at = max(entry.sent_at, book.arrived_at)
        waited = len(entry.order.coming) > 0 and entry.wire_bytes <= LETTER_BYTES
        undisturbed = not helper.silent and helper.returned_at <= entry.sent_at
        if undisturbed and not waited and entry.arrived_at > began_at:
            helper.path.observe_arrival(
                self._context.now, entry.wire_bytes, entry.arrived_at - began_at
            )
        book.arrived_at = max(book.arrived_at, entry.arrived_at)
        # The link is moving, so those behind it are reckoned from here.
        book.clear_at = self._context.now
        for other in book.orders.values():
            if other.arrived_at is None:
                in_s = helper.path.out_s(other.wire_bytes)
                book.clear_at += in_s
                due_at = 2 * book.clear_at - self._context.now + in_s + _MARGIN_S
                other.due_at = max(other.due_at, due_at)

    def poll(self) -> None:
        for helper in self._helpers:
            if self._context.now >= helper.poll_at:
                self._helpers.poll_if_due(helper, list(self._book(helper).orders))

    def review(self) -> list[OpenOrder]:
        """Returns the orders whose doubt has changed."""
        self.poll()
        changed = [entry for entry in self if self._doubt(entry) is not entry.doubt]
        for entry in changed:
            entry.doubt = self._doubt(entry)
        return changed

    def deadline(self) -> float:
        times = [
            entry.due_at if entry.doubt is Doubt.NONE else self._grave_at(entry)
            for entry in self
            if entry.doubt is not Doubt.GRAVE and not entry.sole
        ]
        return min([*times, self._helpers.deadline()])

    def _doubt(self, entry: OpenOrder) -> Doubt:
        if entry.sole:
            return Doubt.NONE
        if entry.helper.silent or self._context.now >= self._grave_at(entry):
            return Doubt.GRAVE
        return Doubt.LATE if self._context.now >= entry.due_at else Doubt.NONE

    @staticmethod
    def _grave_at(entry: OpenOrder) -> float:
        return entry.due_at + entry.alone_s

    def _enter_phase(self, entry: OpenOrder, phase: Phase, product_bytes: int) -> None:
        now = self._context.now
        forecast = entry.forecast
        margin_s = _MARGIN_S + 2 * entry.helper.path.rtt_s
        entry.phase = phase
        if phase is Phase.QUEUED:
            entry.due_at = now + 2 * forecast.wait_s + forecast.run_s + margin_s
        elif phase is Phase.RUNNING:
            run_s = 2 * forecast.run_s + 3 * forecast.spread_s
            entry.due_at = now - entry.ran_s + run_s + 2 * forecast.back_s + margin_s
        elif phase is Phase.REPLIED:
            back_s = max(forecast.back_s, entry.helper.path.back_s(product_bytes))
            entry.due_at = now + 3 * back_s + margin_s

    def _is_lost(self, entry: OpenOrder, advert: Advert) -> bool:
        restarted = entry.incarnation != advert.incarnation
        if restarted and entry.arrived_at is not None:
            return True
        if entry.unheard_since is None:
            return False
        # It or its reply may be with a relay, which is given ample time.
        relayed_s = 0.0
        if len(entry.helper.path.hops) > 2:
            relayed_s = 10 * (entry.forecast.queue_s + entry.forecast.in_s + entry.forecast.back_s)
        return self._context.now - entry.unheard_since > _LOST_S + relayed_s

    def _measure_recalled(self, transit: _Transit, recalled_at: float, sent_bytes: int) -> None:
        """A parcel that lost the race still shows how slow its link is."""
        helper = transit.helper
        took_s = recalled_at - max(transit.sent_at, self._book(helper).arrived_at)
        undisturbed = not helper.silent and helper.returned_at <= transit.sent_at
        if undisturbed and took_s > helper.path.out_s(sent_bytes) / 3:
            helper.path.observe_out(self._context.now, max(sent_bytes, LETTER_BYTES), took_s)

    def _awaits_parcel(self, entry: OpenOrder) -> bool:
        parcels = self._book(entry.helper).parcels
        return any(blob.digest in parcels for blob in entry.order.inputs.values())

    def _travelling(self, helper: Helper) -> bool:
        return any(entry.arrived_at is None for entry in self._book(helper).orders.values())

    def _watch(self, helper: Helper) -> None:
        """Poll often enough that silence costs a small part of an order's time."""
        totals_s = [entry.forecast.total_s for entry in self._book(helper).orders.values()]
        every_s = min(1.0, max(0.05, min(totals_s) / 3)) if totals_s else math.inf
        self._helpers.watch(helper, every_s)

    def _post(
        self,
        key: bytes,
        helper: Helper,
        letter: Order | Parcel,
        ticket: Ticket,
        enclosed: Sequence[str],
        *,
        sole: bool,
    ) -> None:
        context = self._context
        hops = helper.path.hops
        # A bundle tied to a relay waits for that relay, which only an order with a rival may do.
        via = context.fleet.agents[hops[1]].name if len(hops) > 2 and not sole else None
        instruction = SendLetter(
            key=key,
            to=helper.name,
            letter=letter,
            life_s=ticket.expires_at - context.now,
            holder=holder_of(ticket.token),
            enclosed=enclosed,
            via=via,
            urgent=ticket.priority > 0,
            durable=helper.silent,
        )
        context.do(instruction)

    def _book(self, helper: Helper) -> _Book:
        if helper.name not in self._books:
            self._books[helper.name] = _Book()
        return self._books[helper.name]


def _pinned_number(ticket: Ticket, task: str) -> int:
    """The same in every life of the owner, so that the helper knows a repeat for what it is."""
    return int.from_bytes(hashlib.sha256(f"{ticket.token} {task}".encode()).digest()[:4])


def _order_key(entry: OpenOrder) -> bytes:
    return f"order {entry.order.token} {entry.order.number} {entry.sent_at}".encode()


def _parcel_key(transit: _Transit) -> bytes:
    return f"parcel {transit.helper.name} {transit.blob.digest.hex()} {transit.sent_at}".encode()
