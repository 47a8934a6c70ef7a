"""The bytes of submitted jobs: inputs, products and results, and parcels kept for later jobs.

A small blob is a row of the ledger, so that one sync covers a job and its input. A large one is a
file named by its digest, which any number of rows share.
"""

import errno
import hashlib
import io
import itertools
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import BinaryIO

from mosaicd.dispatch.values import SMALL_BYTES, Blob
from mosaicd.execution.files import digest_of, discard, link_or_copy
from mosaicd.execution.products import ProductStore
from mosaicd.fleet.units import show_bytes
from transports.store.database import Database, Statement

MAX_CACHED = 256  # parcels that no job needs just now
_CACHE_SHARE = 0.25  # of the quota
_COLUMNS = "digest, size, file, folder"


class BlobLost(OSError):
    """A stored blob is gone, or its bytes have changed."""


class Draft:
    """Bytes on their way into the store. Whatever is not committed is gone after its `with`."""

    def __init__(self, path: Path) -> None:
        self.path = path  # used once it is no longer small
        self.size = 0
        self.data = bytearray()
        self._hash = hashlib.sha256()
        self._digest = b""
        self._file: BinaryIO | None = None

    def __enter__(self) -> "Draft":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
        if self.size > SMALL_BYTES:
            self.path.unlink(missing_ok=True)

    def write(self, block: bytes) -> int:
        self._hash.update(block)
        self.size += len(block)
        if self.size <= SMALL_BYTES:
            self.data += block
        elif self._file:
            self._file.write(block)
        else:
            self._file = self.path.open("wb")
            self._file.write(self.data + block)
        return len(block)

    async def take_over(self, file: Path) -> None:
        """Have a whole file as its bytes. A large one is moved, not copied."""
        size = file.stat().st_size
        if size <= SMALL_BYTES:
            self.write(file.read_bytes())
            return
        self.size = size
        file.replace(self.path)
        self._digest = await digest_of(self.path)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def open(self) -> BinaryIO:
        self.close()
        return io.BytesIO(self.data) if self.size <= SMALL_BYTES else self.path.open("rb")

    def blob(self, name: bytes = b"", *, folder: bool = False) -> Blob:
        return Blob(self._digest or self._hash.digest(), self.size, name, folder)


@dataclass
class _File:
    size: int
    checked: tuple[int, int] | None = None  # its time and size when it last matched its digest
    synced: bool = False


class BlobStore:
    def __init__(self, folder: Path, database: Database, products: ProductStore) -> None:
        """It has what the recurring jobs' `products` leave of their quota."""
        self._folder = folder
        self._database = database
        self._products = products
        self._names = itertools.count()
        self._files: dict[bytes, _File] = {}
        self._users: Counter[bytes] = Counter()  # the rows of each large blob
        self._cached: dict[bytes, None] = {}  # parcels, the latest used last
        self.used_bytes = 0
        folder.mkdir(exist_ok=True)
        for digest, size in database.rows("SELECT digest, size FROM blobs"):
            if size > SMALL_BYTES:
                self._users[digest] += 1
            else:
                self.used_bytes += size
        for path in sorted(folder.iterdir()):
            if len(path.name) != 64 or not path.is_file():
                discard(path)
                continue
            digest = bytes.fromhex(path.name)
            self._files[digest] = _File(path.stat().st_size)
            self.used_bytes += self._files[digest].size
            if digest not in self._users:
                self._cached[digest] = None
        self._trim_cache()

    def draft(self) -> Draft:
        return Draft(self._folder / f"draft.{next(self._names)}")

    def has_file(self, digest: bytes) -> bool:
        return digest in self._files

    def check_room(self, size: int, share: float = 1) -> None:
        """Raises OSError unless `size` more bytes fit in that share of the quota."""
        quota_bytes = self._products.quota_bytes
        room_bytes = share * quota_bytes - self._products.used_bytes - size
        if self.used_bytes <= room_bytes:
            return
        idle = [digest for digest in self._cached if digest not in self._users]
        if self.used_bytes - sum(self._files[digest].size for digest in idle) > room_bytes:
            used = f"{show_bytes(self.used_bytes)} of {show_bytes(quota_bytes)} are in use"
            raise OSError(errno.ENOSPC, f"{show_bytes(size)} more do not fit the quota: {used}")
        while self.used_bytes > room_bytes:
            self._delete(idle.pop(0))

    def commit(
        self, holder: str, entries: Iterable[tuple[str, Blob, Draft | None]], *also: Statement
    ) -> None:
        """Record blobs by name, with other changes. One with no draft is a parcel."""
        entries = list(entries)
        statements = []
        for name, blob, draft in entries:
            if draft and not blob.small:
                self._keep_file(blob, draft)
            data = bytes(draft.data) if draft and blob.small else None
            values = holder, name, blob.digest, blob.size, blob.name, blob.folder, data
            statements.append(("INSERT INTO blobs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", values))
        large = [blob.digest for _, blob, _ in entries if not blob.small]
        self._users.update(large)
        try:
            self._database.write(*statements, *also)
        except OSError:
            self.release(large)
            raise
        self.used_bytes += sum(blob.size for _, blob, _ in entries if blob.small)
        for digest in large:
            if digest in self._cached:
                self._touch(digest)

    def put(self, holder: str, name: str, blob: Blob, draft: Draft) -> Blob:
        """Record one blob, unless the holder has one of that name. Returns the one that stands."""
        if earlier := self.find(holder, name):
            return earlier
        self.commit(holder, [(name, blob, draft)])
        return blob

    def cache(self, blob: Blob, draft: Draft) -> None:
        self._keep_file(blob, draft)
        self._touch(blob.digest)
        self._trim_cache(sparing=blob.digest)

    def find(self, holder: str, name: str) -> Blob | None:
        query = f"SELECT {_COLUMNS} FROM blobs WHERE holder = ? AND name = ?"
        rows = self._database.rows(query, holder, name)
        return _blob(*rows[0]) if rows else None

    def of(self, holder: str) -> dict[str, Blob]:
        rows = self._database.rows(f"SELECT name, {_COLUMNS} FROM blobs WHERE holder = ?", holder)
        return {name: _blob(*columns) for name, *columns in rows}

    def holders(self) -> list[str]:
        return [holder for (holder,) in self._database.rows("SELECT DISTINCT holder FROM blobs")]

    async def source(self, holder: str, name: str) -> bytes | Path:
        """A blob's bytes or its file, checked against its digest. Raises BlobLost."""
        query = "SELECT digest, size, data FROM blobs WHERE holder = ? AND name = ?"
        for digest, size, data in self._database.rows(query, holder, name):
            if size > SMALL_BYTES and await self._is_intact(digest):
                return self.path(digest)
            if isinstance(data, bytes) and hashlib.sha256(data).digest() == digest:
                return data
        raise BlobLost(f"{name} is no longer whole on disk")

    async def copy_to(self, holder: str, name: str, target: Path) -> None:
        """Make a read-only file of a blob. Raises BlobLost."""
        source = await self.source(holder, name)
        if isinstance(source, Path):
            link_or_copy(source, target)
        else:
            with os.fdopen(os.open(target, os.O_WRONLY | os.O_CREAT, 0o400), "wb") as file:
                file.write(source)

    def path(self, digest: bytes) -> Path:
        return self._folder / digest.hex()

    async def sync(self, blobs: Iterable[Blob]) -> None:
        """Until their files would survive a power cut. Their rows take a sync of the ledger."""
        files = {b.digest: self._files[b.digest] for b in blobs if b.digest in self._files}
        paths = [self.path(digest) for digest, file in files.items() if not file.synced]
        if paths and self._database.durable:
            await self._database.sync_files([*paths, self._folder], missing_ok=True)
            for file in files.values():
                file.synced = True

    def drop(self, holder: str, names: Collection[str] | None = None, *also: Statement) -> None:
        """Delete some of a holder's blobs or all, in one transaction with other changes."""
        self.release(self._unlist(holder, lambda name: names is None or name in names, also))

    def unlist_all_but(
        self, holder: str, kept: str | None, new_name: str, *also: Statement
    ) -> list[bytes]:
        """As `drop`, but one is renamed. Files stay until `release` gets what this returns."""
        rename = "UPDATE blobs SET name = ? WHERE holder = ? AND name = ?", (new_name, holder, kept)
        return self._unlist(holder, lambda name: name != kept, [rename, *also])

    def release(self, digests: Iterable[bytes]) -> None:
        for digest in digests:
            self._users[digest] -= 1
            if self._users[digest] <= 0:
                del self._users[digest]
                if digest in self._cached:
                    self._trim_cache()
                else:
                    self._delete(digest)

    def _unlist(
        self, holder: str, is_chosen: Callable[[str], bool], also: Sequence[Statement]
    ) -> list[bytes]:
        query = "SELECT id, name, digest, size FROM blobs WHERE holder = ?"
        rows = [row for row in self._database.rows(query, holder) if is_chosen(row[1])]
        if rows or also:
            deletions = (("DELETE FROM blobs WHERE id = ?", (row[0],)) for row in rows)
            self._database.write(*deletions, *also)
        self.used_bytes -= sum(size for *_, size in rows if size <= SMALL_BYTES)
        return [digest for *_, digest, size in rows if size > SMALL_BYTES]

    async def _is_intact(self, digest: bytes) -> bool:
        file = self._files.get(digest)
        path = self.path(digest)
        try:
            if file and file.checked != _signature(path) and await digest_of(path) == digest:
                file.checked = _signature(path)
            if file and file.checked == _signature(path):
                return True
        except FileNotFoundError:
            pass  # deleted from outside
        self._delete(digest)
        return False

    def _keep_file(self, blob: Blob, draft: Draft) -> None:
        draft.close()
        path = self.path(blob.digest)
        file = self._files.get(blob.digest)
        if file and path.exists() and file.checked == _signature(path):
            return
        draft.path.chmod(0o400)
        draft.path.replace(path)
        self.used_bytes += blob.size - (file.size if file else 0)
        self._files[blob.digest] = _File(blob.size, _signature(path))

    def _touch(self, digest: bytes) -> None:
        self._cached.pop(digest, None)
        self._cached[digest] = None

    def _trim_cache(self, sparing: bytes = b"") -> None:
        idle = [
            digest for digest in self._cached if digest not in self._users and digest != sparing
        ]
        excess_bytes = sum(self._files[digest].size for digest in idle)
        excess_bytes -= round(_CACHE_SHARE * self._products.quota_bytes)
        while idle and (excess_bytes > 0 or len(idle) > MAX_CACHED):
            excess_bytes -= self._files[idle[0]].size
            self._delete(idle.pop(0))

    def _delete(self, digest: bytes) -> None:
        self._cached.pop(digest, None)
        if file := self._files.pop(digest, None):
            self.used_bytes -= file.size
            self.path(digest).unlink(missing_ok=True)


def _blob(digest: bytes, size: int, name: bytes, folder: int) -> Blob:
    return Blob(digest, size, name, bool(folder))


def _signature(path: Path) -> tuple[int, int]:
    facts = path.stat()
    return facts.st_mtime_ns, facts.st_size
