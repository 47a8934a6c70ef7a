"""Writing and checking a bundle whose payload is too large to hold in memory."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from transports.bp import bundle as bp
from transports.bp.bundle import Block, Primary
from transports.bp.cbor import BundleError, Reader
from transports.bp.extensions import hop_count

MAX_HEAD_BYTES = 1 << 16  # everything before the payload
CHUNK_BYTES = 1 << 18


class Outline(NamedTuple):
    primary: Primary
    hop_limit: int | None
    payload_at: int
    payload_size: int
    size: int
    payload_crc: bytes = b""  # known once the payload has been read


class Writer:
    """Write `head`, then each part of the payload that was passed to `feed`, then `tail()`."""

    def __init__(self, primary: Primary, extensions: tuple[Block, ...], payload_size: int) -> None:
        block = bp.encode_block_head(Block(bp.PAYLOAD, 1, b"", crc_type=bp.CRC32C), payload_size)
        self.head = b"".join(
            [bp.OPEN, bp.encode_primary(primary), *map(bp.encode_block, extensions), block]
        )
        self._crc = bp.crc(bp.CRC32C, block)
        size = len(self.head) + payload_size + len(self.tail())
        self.outline = Outline(primary, _hop_limit(extensions), len(self.head), payload_size, size)

    def feed(self, part: bytes) -> bytes:
        self._crc = bp.crc(bp.CRC32C, part, self._crc)
        return part

    def tail(self) -> bytes:
        return bp.crc_field(bp.CRC32C, self._crc) + bp.CLOSE


def scan(read: Callable[[int, int], bytes], size: int) -> Outline:
    """Check every CRC of the bundle that `read(offset, count)` gives, or raise BundleError."""
    return next(filter(None, scan_in_steps(read, size)))


def scan_in_steps(read: Callable[[int, int], bytes], size: int) -> Iterator[Outline | None]:
    """As `scan`, but yields None between the chunks of the payload, and the outline last."""
    reader = Reader(read(0, min(size, MAX_HEAD_BYTES)))
    primary = bp.read_primary(reader)
    extensions = []
    for _ in range(bp.MAX_BLOCKS):
        start = reader.at
        block_type, _, _, crc_type, payload_size = bp.read_block_head(reader)
        if block_type == bp.PAYLOAD:
            break
        reader.at = start
        extensions.append(bp.read_block(reader))
    else:
        raise BundleError(f"more than {bp.MAX_BLOCKS} blocks")
    end = reader.at + payload_size
    if end >= size:
        raise BundleError("cut short in the payload")
    tail = bp.CLOSE
    if crc_type:
        value = bp.crc(crc_type, reader.data[start : reader.at])
        for offset in range(reader.at, end, CHUNK_BYTES):
            if offset > reader.at:
                yield None
            value = bp.crc(crc_type, read(offset, min(CHUNK_BYTES, end - offset)), value)
        tail = bp.crc_field(crc_type, value) + tail
    intact = primary.crc_ok is not False and all(b.crc_ok is not False for b in extensions)
    if not intact or size != end + len(tail) or read(end, len(tail)) != tail:
        raise BundleError("bad CRC")
    yield Outline(primary, _hop_limit(tuple(extensions)), reader.at, payload_size, size, tail)


def _hop_limit(blocks: tuple[Block, ...]) -> int | None:
    return next((hop_count(block)[0] for block in blocks if block.type == bp.HOP_COUNT), None)
