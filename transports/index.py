"""The store's SQLite database: records, small bundles, and what must outlive them.

Each change is one transaction in the write-ahead log, so it survives the death of the process
at once. It survives a power cut after `sync`, which is separate so that a worker thread can
wait for the disk, once for many changes.
"""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

from transports.records import Record
from transports.sealing import Mark

STORE_VERSION = 1
FOREVER = 256  # in place of a hop count: no copy of the bundle is wanted again

_NAMES = [field.name for field in fields(Record)]
_COLUMNS = ", ".join(f'"{name}"' for name in _NAMES)
_values = attrgetter(*_NAMES)
_SCHEMA = f"""
BEGIN;
CREATE TABLE bundles ({_COLUMNS} INTEGER PRIMARY KEY, data BLOB);
CREATE TABLE partials (key BLOB PRIMARY KEY, size, expires_s, spans BLOB) WITHOUT ROWID;
CREATE TABLE gone (key BLOB PRIMARY KEY, hops, expires_s) WITHOUT ROWID;
CREATE TABLE marks (peer_key BLOB PRIMARY KEY, highest, lead, sent, skew) WITHOUT ROWID;
CREATE TABLE counts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
PRAGMA user_version = {STORE_VERSION};
COMMIT;
"""
_INSERT = f"INSERT INTO bundles VALUES ({', '.join('?' * (len(_NAMES) + 1))})"
_DISK_TROUBLE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)

Statement = tuple[str, Sequence[object]]


class StoreError(OSError):
    """The store cannot be opened: in use, damaged, or of another version."""


class StoreFull(Exception):
    """The quota or the disk has no room for this bundle. Nothing was stored."""


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Index:
    def __init__(self, path: Path, durable: bool) -> None:
        self.writes = 0
        self._compacted = -1
        self._log = path.with_name(path.name + "-wal")
        try:
            self._db = sqlite3.connect(path, timeout=0, isolation_level=None)
            try:
                self._prepare(durable)
            except sqlite3.Error:
                self._db.close()
                raise
        except sqlite3.Error as error:
            raise StoreError(f"cannot open the bundle store {path}: {error}") from error

    def _prepare(self, durable: bool) -> None:
        run = self._db.execute
        run("PRAGMA locking_mode = EXCLUSIVE")  # keeps a second daemon out
        version = run("PRAGMA user_version").fetchone()[0]
        if version not in (0, STORE_VERSION):
            raise sqlite3.DatabaseError(f"it has version {version}; this is {STORE_VERSION}")
        run(f"PRAGMA synchronous = {'NORMAL' if durable else 'OFF'}")
        run("PRAGMA secure_delete = OFF")  # or deleting a bundle writes as much as storing it
        if not durable:
            run("PRAGMA journal_mode = MEMORY")
        elif version == 0:
            run("PRAGMA auto_vacuum = FULL")  # a drained store gives the disk back
        if durable:
            run("PRAGMA journal_mode = WAL")
            run("PRAGMA wal_autocheckpoint = 500")
        if version == 0:
            self._db.executescript(_SCHEMA)
        run("BEGIN EXCLUSIVE")
        run("COMMIT")

    def close(self) -> None:
        self._db.close()

    def sync(self) -> None:
        """The one method that another thread may call."""
        try:
            sync_path(self._log)
        except FileNotFoundError:
            return  # closed meanwhile, which folded the log into the database and synced that

    def compact(self) -> None:
        """Hand the pages of deleted bundles back to the file system."""
        if self._compacted != self.writes:
            self._compacted = self.writes
            try:
                self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF not in _DISK_TROUBLE:
                    raise
                self._compacted = -1

    def write(self, *statements: Statement) -> None:
        """All of the statements or, with StoreFull, none."""
        run = self._db.execute
        try:
            run("BEGIN")
            for sql, values in statements:
                run(sql, values)
            run("COMMIT")
        except sqlite3.OperationalError as error:
            self._db.rollback()
            if error.sqlite_errorcode & 0xFF not in _DISK_TROUBLE:
                raise
            raise StoreFull(f"cannot write the store's index: {error}") from error
        self.writes += 1

    def records(self) -> Iterator[Record]:
        for row in self._db.execute(f'SELECT {_COLUMNS} FROM bundles ORDER BY "order"'):
            yield Record(*row)

    def data(self, record: Record) -> bytes:
        query = 'SELECT data FROM bundles WHERE "order" = ?'
        data: bytes = self._db.execute(query, (record.order,)).fetchone()[0]
        return data

    def partials(self) -> list[tuple[bytes, int, float, bytes]]:
        return self._db.execute("SELECT * FROM partials").fetchall()

    def gone_at_hops(self, key: bytes) -> int:
        """The hop count at which this bundle left here, or -1."""
        row = self._db.execute("SELECT hops FROM gone WHERE key = ?", (key,)).fetchone()
        return int(row[0]) if row else -1

    def count_gone(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM gone").fetchone()[0])

    def mark(self, peer_key: bytes) -> Mark:
        row = self._db.execute("SELECT * FROM marks WHERE peer_key = ?", (peer_key,)).fetchone()
        return Mark(*row[1:]) if row else Mark()

    def count(self, name: str) -> int | None:
        row = self._db.execute("SELECT value FROM counts WHERE name = ?", (name,)).fetchone()
        return int(row[0]) if row else None


def insert(record: Record, data: bytes | None) -> Statement:
    return _INSERT, (*_values(record), data)


def delete(record: Record) -> Statement:
    return 'DELETE FROM bundles WHERE "order" = ?', (record.order,)


def set_hops(record: Record, hops: int) -> Statement:
    return 'UPDATE bundles SET hops = ? WHERE "order" = ?', (hops, record.order)


def bury(record: Record, hops: int) -> Statement:
    return "REPLACE INTO gone VALUES (?, ?, ?)", (record.key, hops, record.expires_s)


def forget_expired(before_s: float) -> Statement:
    return "DELETE FROM gone WHERE expires_s < ?", (before_s,)


def forget_oldest(count: int) -> Statement:
    oldest = f"SELECT key FROM gone ORDER BY hops = {FOREVER}, expires_s LIMIT ?"
    return f"DELETE FROM gone WHERE key IN ({oldest})", (count,)


def save_partial(key: bytes, size: int, expires_s: float, spans: bytes) -> Statement:
    return "REPLACE INTO partials VALUES (?, ?, ?, ?)", (key, size, expires_s, spans)


def delete_partial(key: bytes) -> Statement:
    return "DELETE FROM partials WHERE key = ?", (key,)


def save_mark(peer_key: bytes, mark: Mark) -> Statement:
    return "REPLACE INTO marks VALUES (?, ?, ?, ?, ?)", (peer_key, *mark)


def save_count(name: str, value: int) -> Statement:
    return "REPLACE INTO counts VALUES (?, ?)", (name, value)
