"""The sending half of a link: selective repeat over every bundle queued for one peer. No I/O.

    waiting ─► sending ─ nothing left or in flight ─► asking ─ DONE ─► gone
                  ▲                                     │ ▲
                  └──── the report shows gaps ──────────┘ └─ FULL, DAMAGED, silence: ask later

Acknowledged datagrams only steer retransmission. The receiver's reports are the truth about a
bundle, so a restart of either side, or any lost datagram, is repaired by the next poll.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from transports import frames
from transports.config import IP_UDP_BYTES
from transports.flow import Flow
from transports.frames import SEGMENT_HEAD, SERIAL_MASK, Ack, Report, Status
from transports.ranges import Ranges
from transports.records import Record
from transports.sealing import SEAL_OVERHEAD_BYTES

OVERHEAD_BYTES = IP_UDP_BYTES + SEAL_OVERHEAD_BYTES + SEGMENT_HEAD.size

_MAX_OPEN = 1024  # transfers begun and not confirmed
_MAX_REFUSED = 16  # more than these are not offered to a full store, unless expedited
_MAX_FLYING = 32768
_BATCH = 64  # datagrams in one turn, so that the socket is read in between
_ACK_EVERY = 32
_QUANTUM_S = 0.004  # the pacer wakes no more often than this
_STALLED = 3  # unanswered polls before data stops
_GONE = 6  # and before routing looks elsewhere
_MAX_PROBE_S = 15.0
_MAX_ASK_S = 5.0
_DAMAGED_S = 30.0
_PROBES_KEPT = 16
_SPARE_LOSS = 0.03


@dataclass(slots=True, eq=False)
class _Transfer:
    record: Record
    hops: int
    todo: Ranges = field(default_factory=Ranges)
    flying: int = 0
    last_serial: int = -1
    asks: int = 0
    refusals: int = 0
    damaged: int = 0
    ask_at_s: float | None = None
    queued: bool = False
    progressed: bool = False
    fresh_from: int = 0  # anything below has been sent before


class _Sent(NamedTuple):
    serial: int
    transfer: _Transfer
    start: int
    end: int
    at_s: float
    after_idle: bool
    spare: bool


class Sender:
    def __init__(
        self, datagram_bytes: int, first_serial: int, read: Callable[[Record, int, int], bytes]
    ) -> None:
        self.flow = Flow(datagram_bytes + IP_UDP_BYTES)
        self._segment_bytes = datagram_bytes + IP_UDP_BYTES - OVERHEAD_BYTES
        self._read = read
        self._serial = first_serial
        self._waiting: tuple[dict[bytes, Record], ...] = ({}, {}, {})  # by priority
        self._lines: tuple[list[tuple[int, bytes]], ...] = ([], [], [])  # the same, oldest first
        self._open: dict[bytes, _Transfer] = {}
        self._refused: set[bytes] = set()
        self._ready: list[tuple[int, int, int, _Transfer]] = []
        self._asks: list[tuple[float, int, _Transfer]] = []
        self._tickets = 0
        self._flight: deque[_Sent] = deque()
        self._overtaken: deque[tuple[float, _Sent]] = deque()
        self._flying_bytes = 0
        self._unflagged = 0
        self._idle = True
        self._repairs: deque[_Sent] = deque(maxlen=_MAX_OPEN)
        self._silences = 0.0
        self._quiet_since_s = self._resumed_s = -math.inf
        self._probe_now = False

    def __len__(self) -> int:
        return len(self._open) + sum(map(len, self._waiting))

    @property
    def stalled(self) -> bool:
        return self._silences >= _STALLED

    @property
    def gone(self) -> bool:
        return self._silences >= _GONE

    def add(self, record: Record) -> None:
        self._waiting[record.priority][record.key] = record
        heapq.heappush(self._lines[record.priority], (record.order, record.key))

    def remove(self, record: Record) -> None:
        self._open.pop(record.key, None)
        self._refused.discard(record.key)
        waiting, line = self._waiting[record.priority], self._lines[record.priority]
        waiting.pop(record.key, None)
        if len(line) > 2 * len(waiting) + 64:
            line[:] = sorted((r.order, r.key) for r in waiting.values())

    def under_way(self, key: bytes) -> bool:
        return key in self._open and self._open[key].progressed

    def nudge(self) -> None:
        """There is a sign of the peer: do not sit out the back-off."""
        self._probe_now = self.stalled

    def forgive(self) -> None:
        """Count a peer that had gone as present, until a few more polls go unanswered."""
        self._silences = min(self._silences, _STALLED)
        self.nudge()

    def emit(self, now_s: float, steady_s: float) -> list[bytes]:
        """The segments to send now."""
        self._give_up_overtaken(now_s)
        bodies = []
        if now_s >= self._probe_at_s() and (transfer := self._probe(now_s)):
            bodies.append(self._segment(transfer, 0, 0, now_s, steady_s))
        while len(bodies) < _BATCH and self._may_send() and self.flow.next_send_s <= now_s:
            if transfer := self._due_ask(now_s):
                start = end = 0
            elif transfer := self._next_transfer():
                start, end = transfer.todo.take(self._segment_bytes)
            elif repair := self._repair_to_double():
                transfer, start, end = repair.transfer, repair.start, repair.end
                bodies.append(self._segment(transfer, start, end, now_s, steady_s, spare=True))
                continue
            else:
                self._idle = True
                break
            bodies.append(self._segment(transfer, start, end, now_s, steady_s))
        return bodies

    def deadline_s(self, now_s: float) -> float:
        if not self:
            self._idle = True
            return math.inf
        due_s = min(self._probe_at_s(), self._overtaken[0][0] if self._overtaken else math.inf)
        if self._may_send():
            paced_s = self.flow.next_send_s
            paced_s = now_s if paced_s <= now_s else max(paced_s, now_s + _QUANTUM_S)
            if self._next_transfer() or self._repairs:
                due_s = min(due_s, paced_s)
            elif self._asks:
                due_s = min(due_s, max(paced_s, self._asks[0][0]))
        return due_s

    def on_ack(self, ack: Ack, now_s: float) -> None:
        """A transfer reported DONE stays until the caller removes it."""
        serial = self._serial - ((self._serial - ack.serial) & SERIAL_MASK)
        if self._flight and self._flight[0].serial <= serial:
            if self.stalled:  # what an outage swallowed says nothing about the link's loss
                self._resumed_s = now_s
            self._silences, self._quiet_since_s, self._probe_now = 0, now_s, False
            self.flow.confirm()
        self._settle(serial, ack, now_s)
        for report in ack.reports:
            transfer = self._open.get(report.key)
            if transfer and transfer.hops == report.hops and report.status is not Status.DONE:
                self._on_report(transfer, report, serial, now_s)

    def _settle(self, serial: int, ack: Ack, now_s: float) -> None:
        arrived = []
        for _ in range(len(self._overtaken)):
            entry = self._overtaken.popleft()
            if entry[1].serial <= serial and ack.bits >> (serial - entry[1].serial) & 1:
                arrived.append(entry[1])
            else:
                self._overtaken.append(entry)
        flying_bytes, count, was_idle = self._flying_bytes, 0, False
        give_up_s = now_s + self.flow.reorder_s()
        while self._flight and self._flight[0].serial <= serial:
            sent = self._flight.popleft()
            self._flying_bytes -= sent.end - sent.start + OVERHEAD_BYTES
            count += 1
            was_idle |= sent.after_idle
            if ack.bits >> (serial - sent.serial) & 1:
                arrived.append(sent)
            else:
                self._overtaken.append((give_up_s, sent))
            if sent.serial == serial:
                rtt_s = max(now_s - sent.at_s - ack.delay_s, 0)
                self.flow.on_rtt(rtt_s, sent.at_s, flying_bytes, now_s)
        if count:
            left_bytes = flying_bytes - self._flying_bytes
            self.flow.on_progress(left_bytes, count, was_idle, now_s - ack.delay_s)
        self.flow.on_outcomes(len(arrived), 0)
        for sent in arrived:
            sent.transfer.progressed = True
            if sent.spare:
                sent.transfer.todo.remove(sent.start, sent.end)
            self._landed(sent.transfer, now_s)

    def _on_report(self, transfer: _Transfer, report: Report, serial: int, now_s: float) -> None:
        record = transfer.record
        if report.status in (Status.FULL, Status.DAMAGED):
            transfer.todo = Ranges()
            transfer.progressed = False
            transfer.refusals += record.key not in self._refused
            self._refused.add(record.key)
            if report.status is Status.DAMAGED:
                transfer.damaged += 1
                transfer.ask_at_s = None
            self._ask_later(transfer, now_s)
            return
        self._refused.discard(record.key)
        if serial >= transfer.last_serial and not transfer.flying and not transfer.todo:
            whole = report.status is Status.HELD or not report.spans
            transfer.todo.add(0, record.size if whole else min(report.spans[-1][1], record.size))
        for start, end in report.spans:
            transfer.todo.remove(start, end)
        if transfer.todo:
            transfer.asks, transfer.ask_at_s = 0, None
            self._enqueue(transfer)
        else:
            self._ask_later(transfer, now_s)

    def _give_up_overtaken(self, now_s: float) -> None:
        while self._overtaken and self._overtaken[0][0] <= now_s:
            sent = self._overtaken.popleft()[1]
            self.flow.on_outcomes(0, sent.at_s >= self._resumed_s)
            self._lost(sent, now_s)

    def _lost(self, sent: _Sent, now_s: float) -> None:
        if sent.end and not sent.spare and sent.transfer.record.key not in self._refused:
            sent.transfer.todo.add(sent.start, sent.end)
            self._enqueue(sent.transfer)
        self._landed(sent.transfer, now_s)

    def _landed(self, transfer: _Transfer, now_s: float) -> None:
        transfer.flying -= 1
        if not transfer.flying:
            self._ask_later(transfer, now_s)

    def _ask_later(self, transfer: _Transfer, now_s: float) -> None:
        if transfer.todo or transfer.flying or transfer.ask_at_s is not None:
            return
        if self._is_open(transfer):
            refused = transfer.record.key in self._refused
            tries = transfer.asks + refused * transfer.refusals
            wait_s = min(frames.ACK_DELAY_S * 2 ** min(tries, 10), _MAX_ASK_S)
            if transfer.damaged and refused:
                wait_s = _DAMAGED_S * 2 ** min(transfer.damaged - 1, 10)
            transfer.ask_at_s = now_s + wait_s
            self._tickets += 1
            heapq.heappush(self._asks, (transfer.ask_at_s, self._tickets, transfer))

    def _due_ask(self, now_s: float) -> _Transfer | None:
        while self._asks and self._asks[0][0] <= now_s:
            at_s, _, transfer = heapq.heappop(self._asks)
            if at_s == transfer.ask_at_s and self._is_open(transfer):
                transfer.ask_at_s = None
                transfer.asks += 1
                return transfer
        return None

    def _repair_to_double(self) -> _Sent | None:
        """With nothing else to send, a second copy of a repair may save a whole round trip."""
        while self._repairs:
            sent = self._repairs.popleft()
            if (
                self._flight
                and sent.serial >= self._flight[0].serial
                and self._is_open(sent.transfer)
            ):
                return sent
        return None

    def _is_open(self, transfer: _Transfer) -> bool:
        return self._open.get(transfer.record.key) is transfer

    def _enqueue(self, transfer: _Transfer) -> None:
        if not transfer.queued:
            transfer.queued = True
            self._tickets += 1
            record = transfer.record
            heapq.heappush(self._ready, (-record.priority, record.order, self._tickets, transfer))

    def _next_transfer(self) -> _Transfer | None:
        """The most urgent transfer with bytes to send. It may be one that begins now."""
        best = None
        while self._ready and best is None:
            best = self._ready[0][3]
            if not (best.todo and self._is_open(best)):
                heapq.heappop(self._ready)
                best.queued, best = False, None
        for priority in range(2, best.record.priority if best else -1, -1):
            if self._waiting[priority] and self._has_room(priority):
                return self._begin(priority)
        return best

    def _has_room(self, priority: int) -> bool:
        share = 2 if priority == 2 else 1  # expedited bundles pass a queue that is stuck
        return len(self._open) < _MAX_OPEN * share and len(self._refused) < _MAX_REFUSED * share

    def _begin(self, priority: int) -> _Transfer:
        record = None
        while record is None:
            record = self._waiting[priority].pop(heapq.heappop(self._lines[priority])[1], None)
        transfer = self._open[record.key] = _Transfer(record, record.hops + 1)
        transfer.todo.add(0, record.size)
        self._enqueue(transfer)
        return transfer

    def _may_send(self) -> bool:
        return (
            self._silences < _STALLED
            and self._flying_bytes < self.flow.window_bytes
            and len(self._flight) < _MAX_FLYING
        )

    def _probe_at_s(self) -> float:
        if not self._flight or not self:
            return math.inf
        wait_s = self.flow.timeout_s()
        if not self._probe_now and self._silences > _STALLED:
            wait_s = max(
                wait_s, min(wait_s * 2 ** min(self._silences - _STALLED, 10), _MAX_PROBE_S)
            )
        return max(self._quiet_since_s, self._flight[0].at_s) + wait_s

    def _probe(self, now_s: float) -> _Transfer | None:
        """Nothing has been acknowledged for too long. Returns a transfer to poll about."""
        # On a lossy link silence says less: a poll and its answer must both get through.
        self._silences += max((1 - (self.flow.loss or 0)) ** 2, 0.1)
        self._quiet_since_s, self._probe_now, self._idle = now_s, False, True
        if self.gone:
            self.flow.doubt()
            self._abandon_flight(self._serial - _PROBES_KEPT, now_s)
        return self._next_transfer() or next(iter(self._open.values()), None)

    def _abandon_flight(self, before_serial: int, now_s: float) -> None:
        while self._flight and self._flight[0].serial < before_serial:
            sent = self._flight.popleft()
            self._flying_bytes -= sent.end - sent.start + OVERHEAD_BYTES
            self._lost(sent, now_s)

    def _segment(
        self,
        transfer: _Transfer,
        start: int,
        end: int,
        now_s: float,
        steady_s: float,
        spare: bool = False,
    ) -> bytes:
        record, flow = transfer.record, self.flow
        self._serial = serial = self._serial + 1
        self._flight.append(_Sent(serial, transfer, start, end, now_s, self._idle, spare))
        if end > transfer.fresh_from:
            transfer.fresh_from = end
        elif end and not spare and (flow.loss or 0) > _SPARE_LOSS:
            self._repairs.append(self._flight[-1])
        self._idle = False
        wire_bytes = end - start + OVERHEAD_BYTES
        self._flying_bytes += wire_bytes
        flow.charge(wire_bytes, now_s)
        transfer.flying += 1
        flags = record.priority
        self._unflagged += 1
        if (
            self._unflagged >= _ACK_EVERY
            or self._unflagged * 4 * self._segment_bytes >= flow.window_bytes
            or not transfer.todo
        ):
            flags |= frames.ACK_NOW
            self._unflagged = 0
        left_s = max(record.expires_s - steady_s, 0)
        head = SEGMENT_HEAD.pack(
            flags, serial & SERIAL_MASK, record.key, record.size, start, transfer.hops, left_s
        )
        if not end:
            return head
        transfer.last_serial = serial
        return head + self._read(record, start, end - start)
