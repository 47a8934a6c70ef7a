"""What becomes of a stored bundle: delivered, forwarded, expired or cancelled."""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import BinaryIO

import trio

from transports.bp import bundle as bp
from transports.bp.cbor import BundleError, Reader
from transports.bp.endpoints import Ipn, is_local_node
from transports.bp.reports import REQUEST_FLAGS, BundleEvent, Reason, encode_report, report_on
from transports.bp.stored import scan_in_steps
from transports.config import MAX_NODE, NodeConfig
from transports.routing.forwarder import Forwarder
from transports.store.files import BundleLost
from transports.store.index import FOREVER, StoreFull
from transports.store.origin import Envelope, Origin
from transports.store.records import BundleId, BundleRecord, is_authenticated
from transports.store.store import Store

ECHO_INBOX = -1  # in place of a service number: what comes for service 0 and is no status report

_MAX_OUTCOMES = 16384  # kept for a `wait_forwarded` that comes after the fact
_EXPIRE_SLICE = 256
_MIN_SLEEP_S = 0.001
_REPORT_LIFETIME_S = 86400.0


@dataclass(frozen=True)
class Delivery:
    """A bundle that has reached its destination. It stays stored until the node releases it."""

    id: BundleId
    source: int  # 0 if the source is not an ipn endpoint
    size: int
    lifetime_left_s: float
    authenticated: bool  # False: it entered through a gateway without verified BPSec
    _open: Callable[[BundleId], BinaryIO] = field(repr=False, compare=False)

    def open(self) -> BinaryIO:
        """The payload. Raises OSError once the bundle is released, expired or lost."""
        return self._open(self.id)


class Custody:
    def __init__(
        self,
        config: NodeConfig,
        store: Store,
        origin: Origin,
        forwarder: Forwarder,
        wake: Callable[[], None],
    ) -> None:
        self._node = config.node
        self._reporting = config.status_reports
        self._store = store
        self._origin = origin
        self._forwarder = forwarder
        self._wake = wake
        self._inboxes: dict[int, OrderedDict[BundleId, BundleRecord]] = {}
        self._arrivals: defaultdict[int, trio.Event] = defaultdict(trio.Event)
        self._departures: dict[BundleId, trio.Event] = {}
        self._outcomes: OrderedDict[BundleId, bool] = OrderedDict()

    def hold(self, record: BundleRecord, *, restored: bool = False) -> None:
        """Take charge of a bundle that is in the store."""
        if record.destination == self._node:
            inbox = _inbox_of(record)
            self._inboxes.setdefault(inbox, OrderedDict())[record.key] = record
            if inbox in self._arrivals:
                self._arrivals.pop(inbox).set()
        else:
            self._forwarder.add(record, restored=restored)
        if not restored and record.previous is not None:
            self._store.counters["bundles_received"] += 1
            self._report(record, BundleEvent.RECEIVED)
        self._wake()

    def requeue(self, record: BundleRecord) -> None:
        """A copy came back. Confirmations of the transfer under way no longer count."""
        if record.key in self._forwarder:
            self._forwarder.remove(record)
            self._forwarder.add(record)
            self._wake()

    def forwarded(self, record: BundleRecord) -> None:
        self._report(record, BundleEvent.FORWARDED)
        # No copy with fewer hops can come to the node that made the bundle.
        self._end(record, "forwarded", None if record.previous is None else record.hops)

    def release(self, key: BundleId) -> None:
        record = self._store.records.get(key)
        if record and record.destination == self._node:
            self._report(record, BundleEvent.DELIVERED)
            self._end(record, "delivered", FOREVER)

    def delete(self, record: BundleRecord, reason: Reason) -> None:
        self._report(record, BundleEvent.DELETED, reason)
        if reason is Reason.LIFETIME_EXPIRED:
            # It may have been read without being released, so a late copy must not be offered.
            self._end(record, "expired", FOREVER if record.destination == self._node else None)
        else:
            self._end(record, "cancelled", FOREVER)

    def lose(self, record: BundleRecord) -> None:
        """Its bytes are gone or damaged. Another copy would be welcome."""
        self._end(record, "missing", None)

    def expire(self, now_s: float) -> float:
        """Delete bundles whose lifetime is over. Returns when to call again."""
        steady_s = self._store.steady_s()
        for _ in range(_EXPIRE_SLICE):
            record = self._store.expired(steady_s)
            if record is None:
                break
            self.delete(record, Reason.LIFETIME_EXPIRED)
        due_s = self._store.next_due_s()
        return due_s if due_s == math.inf else now_s + max(due_s - steady_s, _MIN_SLEEP_S)

    def waiting(self, service: int) -> "OrderedDict[BundleId, BundleRecord]":
        return self._inboxes.get(service) or OrderedDict()

    def delivery(self, record: BundleRecord) -> Delivery:
        return Delivery(
            record.key,
            record.source,
            record.payload_size,
            max(record.expires_s - self._store.steady_s(), 0),
            is_authenticated(record.key),
            self._open,
        )

    async def verify(self, key: BundleId, pause: Callable[[], Awaitable[None]]) -> bool:
        """Whether a bundle is still here and passes its CRCs. A damaged one is deleted."""
        store = self._store
        record = store.records.get(key)
        if record is None:
            return False
        steps = scan_in_steps(partial(store.read, record), record.size)
        while not store.closed and store.records.get(key) is record:  # one turn for each chunk
            try:
                if next(steps):
                    return True
            except (BundleLost, BundleError):
                self.lose(record)
                break
            await pause()
        return False

    async def wait_arrival(self, service: int) -> None:
        await self._arrivals[service].wait()

    async def wait_forwarded(self, key: BundleId) -> bool:
        record = self._store.records.get(key)
        if record and record.destination != self._node:
            await self._departures.setdefault(key, trio.Event()).wait()
        else:
            await trio.lowlevel.checkpoint()
        return self._outcomes.get(key, key in self._store.records)

    def report(
        self,
        subject: bp.Primary,
        size: int,
        event: BundleEvent,
        reason: Reason,
        *,
        authenticated: bool,
    ) -> None:
        """Send a status report, if they are switched on and this one was asked for."""
        to = subject.report_to
        if (
            not self._reporting
            or not isinstance(to, Ipn)
            or max(to) > MAX_NODE
            or is_local_node(to)
        ):
            return
        if report := report_on(subject, size, event, reason, self._origin.now_ms()):
            # A stranger chooses where its reports go, so they are trusted no more than it is.
            envelope = Envelope(
                to, _REPORT_LIFETIME_S, flags=bp.IS_ADMIN_RECORD, authenticated=authenticated
            )
            try:
                if not authenticated:
                    self._store.check_room_for_stranger(0)
                self.hold(self._origin.create_small(envelope, encode_report(report)))
            except StoreFull:
                self._store.counters["reports_dropped"] += 1

    def _open(self, key: BundleId) -> BinaryIO:
        try:
            return self._store.open_payload(key)
        except (BundleLost, FileNotFoundError):
            if not self._store.closed and (record := self._store.records.get(key)):
                self.lose(record)  # or it would stand at the head of its inbox for good
            raise

    def _report(
        self, record: BundleRecord, event: BundleEvent, reason: Reason = Reason.NONE
    ) -> None:
        if self._reporting and record.flags & REQUEST_FLAGS[event]:
            try:
                subject = bp.read_primary(Reader(self._store.read(record, 0, record.payload_at)))
            except (OSError, BundleError):
                self._store.counters["reports_dropped"] += 1
                return
            authenticated = is_authenticated(record.key)
            self.report(subject, record.payload_size, event, reason, authenticated=authenticated)

    def _end(self, record: BundleRecord, how: str, gone_at_hops: int | None) -> None:
        self._store.counters[f"bundles_{how}"] += 1
        if record.destination == self._node:
            inbox = _inbox_of(record)
            del self._inboxes[inbox][record.key]
            if not self._inboxes[inbox]:
                del self._inboxes[inbox]
        else:
            self._forwarder.remove(record)
        self._store.remove(record, gone_at_hops)
        if record.previous is None or record.key in self._departures:
            self._outcomes[record.key] = how in ("forwarded", "delivered")
            if len(self._outcomes) > _MAX_OUTCOMES:
                self._outcomes.popitem(last=False)
        if record.key in self._departures:
            self._departures.pop(record.key).set()
        self._wake()


def _inbox_of(record: BundleRecord) -> int:
    if record.service == 0 and not record.flags & bp.IS_ADMIN_RECORD:
        return ECHO_INBOX
    return record.service
