"""Fragmentation and reassembly (RFC 9171, sections 5.8 and 5.9)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from transports.bp import bundle as bp
from transports.bp.bundle import Bundle, Primary
from transports.bp.cbor import BundleError
from transports.ranges import Ranges

_MAX_UNFINISHED = 256
_MAX_SPANS = 8192
_LENGTH_BYTES = 4  # a byte string's head grows by at most this with its content


def fragment(bundle: Bundle, limit_bytes: int) -> Iterator[bytes]:
    """The bundle as encoded bundles of at most `limit_bytes`, or else BundleError."""
    whole = bp.encode(bundle)
    if len(whole) <= limit_bytes:
        yield whole
        return
    if bundle.primary.flags & bp.NO_FRAGMENTS:
        raise BundleError("the bundle is too large and must not be fragmented")
    del whole
    *extensions, payload = bundle.blocks
    base, total = bundle.primary.fragment or (0, len(payload.data))
    flags = bundle.primary.flags | bp.IS_FRAGMENT
    at = 0
    while at == 0 or at < len(payload.data):
        primary = replace(bundle.primary, flags=flags, fragment=(base + at, total))
        empty = Bundle(primary, (*extensions, replace(payload, data=b"")))
        room = limit_bytes - len(bp.encode(empty)) - _LENGTH_BYTES
        if room <= 0:
            raise BundleError("the bundle's blocks leave no room for payload in a datagram")
        part = replace(payload, data=payload.data[at : at + room])
        yield bp.encode(Bundle(primary, (*extensions, part)))
        at += room
        # Without its age block, a fragment with no creation time would be invalid.
        extensions = [b for b in extensions if b.flags & bp.REPLICATE or b.type == bp.AGE]


@dataclass(slots=True)
class _Unfinished:
    payload: bytearray
    expires_s: float
    held: Ranges = field(default_factory=Ranges)
    first: Bundle | None = None


class Reassembler:
    """Fragments may overlap and come in any order. When room is short the stalest bundle goes."""

    def __init__(
        self,
        max_payload_bytes: int,
        budget_bytes: int,
        on_abandoned: Callable[[], None] = lambda: None,
    ) -> None:
        self._max_payload_bytes = max_payload_bytes
        self._free_bytes = max(budget_bytes, max_payload_bytes)
        self._unfinished: dict[tuple[object, ...], _Unfinished] = {}
        self._on_abandoned = on_abandoned

    def add(self, piece: Bundle, expires_s: float, now_s: float) -> Bundle | None:
        """The whole bundle, if this piece completes it. Raises BundleError if that is too large."""
        primary, data = piece.primary, piece.payload
        if primary.fragment is None:
            return piece
        offset, total = primary.fragment
        if total > self._max_payload_bytes or offset + len(data) > total:
            raise BundleError(f"cannot reassemble a payload of {total} bytes")
        key = (primary.source, primary.creation_time_ms, primary.sequence, total)
        entry = self._unfinished.pop(key, None) or self._begin(total, expires_s, now_s)
        self._unfinished[key] = entry
        if len(entry.held) >= _MAX_SPANS:
            self._drop(key)
            raise BundleError("too many gaps between fragments")
        entry.payload[offset : offset + len(data)] = data
        entry.held.add(offset, offset + len(data))
        if offset == 0:
            entry.first = piece
        if entry.first is None or (total and not entry.held.covers(0, total)):
            return None
        self._drop(key)
        *extensions, payload = entry.first.blocks
        payload = replace(payload, data=bytes(entry.payload))
        return Bundle(_whole(entry.first.primary), (*extensions, payload))

    def _begin(self, total: int, expires_s: float, now_s: float) -> _Unfinished:
        for key, entry in list(self._unfinished.items()):
            crowded = total > self._free_bytes or len(self._unfinished) >= _MAX_UNFINISHED
            if crowded or entry.expires_s <= now_s:
                self._drop(key)
                self._on_abandoned()
        self._free_bytes -= total
        return _Unfinished(bytearray(total), expires_s)

    def _drop(self, key: tuple[object, ...]) -> None:
        self._free_bytes += len(self._unfinished.pop(key).payload)


def _whole(primary: Primary) -> Primary:
    return replace(primary, flags=primary.flags & ~bp.IS_FRAGMENT, fragment=None)
