"""One SQLite file that survives what boards do to their cards: power cuts, full disks, lost pages.

Each change is one transaction in the write-ahead log, so it survives the death of the process at
once. It survives a power cut after a sync, which is separate so that one can serve many changes.
"""

import contextlib
import os
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import trio

from transports.store.disk import Reserve, damaged_name, sync_path
from transports.store.salvage import copy_readable

Statement = tuple[str, Sequence[object]]
T = TypeVar("T")

_QUICK_SYNC_S = 0.002  # a disk this fast is waited for on the spot, as a thread would cost more
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_DISK_TROUBLE = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
)


class DatabaseError(OSError):
    """The file cannot be read or written, is in use, or is of a later format."""


class DiskTrouble(DatabaseError):
    """The disk is full, read-only or failing."""


class Database:
    """A damaged file is set aside, and what can be read of it is kept.

    `migrations[n]` is the script that takes format n to n + 1. A new file has format 0.
    A `bulky` file is not read through when it is opened, and gives the disk back as it empties.
    """

    def __init__(
        self,
        path: Path,
        migrations: Sequence[str],
        *,
        reserve: Path,
        durable: bool,
        bulky: bool = False,
    ) -> None:
        self._path = path
        self._migrations = migrations
        self.durable = durable
        self._bulky = bulky
        self._reserve = Reserve(reserve)
        self._log = _log_of(path)
        self.set_aside = damaged_name(path)  # where the last damaged file lies
        self.rebuilds = 0
        self.writes = 0
        self._synced = 0
        self._folded = -1
        self._closed = False
        self._needs_rebuild = False  # a full disk may fail the first try
        self._sync_s = 2 * _QUICK_SYNC_S  # what a sync has lately taken
        self._sync_failed = False
        self._sync_lock = trio.Lock()
        self._threads = trio.CapacityLimiter(4)  # our own: no other user of threads can starve us
        try:
            self._db = self._open_checked()
        except sqlite3.Error as error:
            raise DatabaseError(f"{path}: {error}") from error

    def keep_reserve(self) -> None:
        if self.durable:
            self._reserve.keep()

    def close(self) -> None:
        self._closed = True
        self._db.close()

    def rows(self, query: str, *values: object) -> list[Any]:
        return self._mending(lambda: self._db.execute(query, values).fetchall())

    def write(self, *statements: Statement, may_use_reserve: bool = True) -> None:
        """All of the statements or, with DatabaseError, none."""

        def transact() -> None:
            with self._db:
                self._db.execute("BEGIN")
                for sql, values in statements:
                    self._db.execute(sql, values)

        try:
            self._mending(transact)
        except DiskTrouble:
            if not may_use_reserve:
                raise
            self._reserve.give_up()
            self._mending(transact)
        self.writes += 1

    def fold_log(self) -> bool:
        """Fold the log into the file, which frees deleted pages. False if the disk refuses."""
        if self._folded != self.writes:
            try:
                self._mending(lambda: self._db.execute("PRAGMA wal_checkpoint(PASSIVE)"))
            except DiskTrouble:
                return False
            self._folded = self.writes
        return True

    async def work(self, function: Callable[[], T]) -> T:
        """Run something that waits for the disk."""
        if self.durable:
            return await trio.to_thread.run_sync(function, limiter=self._threads)
        return function()

    async def sync_files(self, paths: Sequence[Path], *, missing_ok: bool = False) -> None:
        """Return once the files or folders that its rows will name would survive a power cut.

        With `missing_ok`, one that has been deleted meanwhile is passed over.
        """

        def sync_each() -> None:
            for path in paths:
                try:
                    sync_path(path)
                except FileNotFoundError:
                    if not missing_ok:
                        raise

        if self.durable:
            await self.work(sync_each)

    def sync_now(self) -> None:
        """As `sync`, for a rare change. It holds up the whole process."""
        if self.durable:
            self._sync_log()

    async def sync(self, writes: int | None = None) -> None:
        """Return once every change so far, or so many of them, would survive a power cut."""
        wanted = self.writes if writes is None else writes
        if not self.durable or self._synced >= wanted:
            return
        async with self._sync_lock:
            if self._synced >= wanted:
                return
            covered = self.writes
            # Linux forgets a failed sync, so a second would pass without writing anything.
            if self._sync_failed and not (self._closed or self.fold_log()):
                raise DiskTrouble(f"{self._path}: its log cannot be written again")
            if self._sync_s < _QUICK_SYNC_S:
                self._sync_log()
            else:
                await self.work(self._sync_log)
            self._synced = covered

    def _sync_log(self) -> None:
        began = time.perf_counter()
        try:
            with contextlib.suppress(FileNotFoundError):  # closing folded it in, and synced that
                sync_path(self._log)
        except OSError:
            self._sync_failed = True
            raise
        self._sync_failed = False
        self._sync_s += (time.perf_counter() - began - self._sync_s) / 16

    def _mending(self, action: Callable[[], T]) -> T:
        try:
            if not self._needs_rebuild:
                try:
                    return action()
                except sqlite3.DatabaseError as error:
                    if not _is_damage(error):
                        raise
                self._db.close()
                self._needs_rebuild = True
            self._db = self._rebuild()
            self._needs_rebuild = False
            return action()
        except sqlite3.DatabaseError as error:
            kind = DiskTrouble if _code(error) in _DISK_TROUBLE else DatabaseError
            raise kind(f"{self._path}: {error}") from error

    def _open_checked(self) -> sqlite3.Connection:
        # SQLite takes a file that has been cut to nothing for a new one.
        if self._path.exists() and not self._path.stat().st_size:
            return self._rebuild()
        try:
            database = self._connect(self._path)
        except sqlite3.DatabaseError as error:
            if not _is_damage(error):
                raise
            return self._rebuild()
        return database

    def _connect(self, path: Path) -> sqlite3.Connection:
        database = sqlite3.connect(path, timeout=0, isolation_level=None)
        try:
            self._prepare(database)
        except BaseException:
            database.close()
            raise
        return database

    def _prepare(self, database: sqlite3.Connection) -> None:
        run = database.execute
        run("PRAGMA locking_mode = EXCLUSIVE")  # keeps a second daemon out
        ((version,),) = run("PRAGMA user_version")
        if version > len(self._migrations):
            raise DatabaseError(f"{self._path} has format {version}, from a later mosaicd; upgrade")
        if not self._bulky and run("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
            raise _Inconsistent
        run(f"PRAGMA synchronous = {'NORMAL' if self.durable else 'OFF'}")
        if self._bulky and self.durable and version == 0:
            run("PRAGMA auto_vacuum = FULL")
        run(f"PRAGMA journal_mode = {'WAL' if self.durable else 'MEMORY'}")
        run("PRAGMA wal_autocheckpoint = 500")
        run("PRAGMA secure_delete = OFF")  # or deleting a row writes as much as storing it
        for number, script in enumerate(self._migrations[version:], version + 1):
            database.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")
        database.executescript("BEGIN EXCLUSIVE; COMMIT;")  # takes the lock now
        if self.durable:
            sync_path(self._path.parent)

    def _rebuild(self) -> sqlite3.Connection:
        path = self._path
        draft = path.with_suffix(".new")
        for stale in (draft, _log_of(draft)):
            stale.unlink(missing_ok=True)
        with (
            contextlib.closing(self._connect(draft)) as fresh,
            contextlib.closing(sqlite3.connect(path, isolation_level=None)) as damaged,
        ):
            with contextlib.suppress(sqlite3.DatabaseError):
                damaged.execute("PRAGMA locking_mode = EXCLUSIVE")
                damaged.execute("PRAGMA writable_schema = ON")  # lets it read a file cut short
            copy_readable(damaged, fresh)
        _log_of(path).unlink(missing_ok=True)
        self.set_aside.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # a file system without hard links
            os.link(path, self.set_aside)
        draft.replace(path)
        self.rebuilds += 1
        return self._connect(path)


class _Inconsistent(sqlite3.DatabaseError):
    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _is_damage(error: sqlite3.Error) -> bool:
    return _code(error) in _DAMAGE


def _log_of(path: Path) -> Path:
    return path.with_name(path.name + "-wal")
