"""What an agent must remember across restarts: its jobs, its place in time, and its past."""

import contextlib
import json
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from mosaicd.consensus.world import Job

VERSION = 1
MAX_JOBS = 16384
_RESERVE_BYTES = 1 << 20  # given back when the disk fills, so that the ledger can go on
_MARK_EVERY_S = 60.0
_STEP_S = 1.0
KEPT_ROWS = {"history": 100, "logs": 200}
_SCHEMA = f"""
BEGIN;
CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE jobs (id TEXT PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE history (id INTEGER PRIMARY KEY, entry TEXT NOT NULL);
CREATE TABLE logs (id INTEGER PRIMARY KEY, entry TEXT NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class LedgerError(OSError):
    """The ledger cannot be read or written."""


class Product(msgspec.Struct):
    digest: str
    size: int
    missing: list[tuple[int, int]] = msgspec.field(default_factory=list)  # byte ranges


class JobState(msgspec.Struct):
    expires_s: float  # in steady time
    # Done, here or elsewhere. A pinned task is spent from the moment that it starts.
    spent: set[str] = msgspec.field(default_factory=set)
    products: dict[str, Product] = msgspec.field(default_factory=dict)
    # Steady time cannot tell how long the board was off, so after a reboot this limit holds too.
    expires_wall_s: float | None = None
    failure: str = ""  # of a pinned task, which ends the job

    @property
    def held(self) -> set[str]:
        return {task for task, product in self.products.items() if not product.missing}


class Ledger:
    def __init__(
        self,
        path: Path,
        *,
        wall_s: Callable[[], float],
        uptime_s: Callable[[], float],
        boot_id: str,
        durable: bool,
    ) -> None:
        self._path, self._wall_s, self._uptime_s = path, wall_s, uptime_s
        self._reserve = path.with_name("reserve")
        with self._errors():
            self._db = sqlite3.connect(path, isolation_level=None)
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            ((version,),) = self._run("PRAGMA user_version")
            if version > VERSION:
                raise LedgerError(f"{path} has format {version}, from a later mosaicd; upgrade")
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA wal_autocheckpoint = 64")
            if not version:
                self._db.executescript(_SCHEMA)
            rows = self._db.execute("SELECT id, state FROM jobs").fetchall()
        self.jobs = {Job.parse(job): msgspec.json.decode(row, type=JobState) for job, row in rows}
        self._entered: dict[str, Any] = {}
        self._boot = self._join_steady_time(boot_id)
        if durable and not self._reserve.exists():
            with contextlib.suppress(OSError):  # on a full disk, at the next start
                self._reserve.write_bytes(bytes(_RESERVE_BYTES))

    def close(self) -> None:
        self._db.close()

    def steady_s(self) -> float:
        """Seconds that never step, and go on counting across restarts."""
        return self._uptime_s() + float(self._boot["offset_s"])

    def mark_time(self, *, matters: bool) -> None:
        """Save where both clocks stand, which is where steady time goes on from after a reboot.

        It writes after a step of the wall clock, and otherwise only now and then if it `matters`.
        """
        (then_s, then_wall_s), now_s, wall_s = self._boot["seen"], self.steady_s(), self._wall_s()
        stepped = abs((wall_s - then_wall_s) - (now_s - then_s)) > _STEP_S
        if stepped or (matters and now_s - then_s > _MARK_EVERY_S):
            self.set_note("boot", boot := self._boot | {"seen": [now_s, wall_s]})
            self._boot = boot

    def life_s(self, job: Job) -> float:
        """How long the job has left. Negative once it has expired."""
        state = self.jobs[job]
        life_s = state.expires_s - self.steady_s()
        if state.expires_wall_s is not None:
            return min(life_s, state.expires_wall_s - self._wall_s())
        return life_s

    def enter_cycle(self, cycle: int, *, begins_jobs: bool) -> tuple[int, bool]:
        """Returns the generation, and whether this very cycle was the last one entered.

        The generation rises whenever the clock has gone back, so a cycle number that comes round
        again never repeats a job's name. An agent with no jobs spares its disk the write.
        """
        last = self._entered or self.note("cycle", {"cycle": cycle - 1, "generation": 0})
        generation = last["generation"] + (cycle <= last["cycle"])
        seen = [self.steady_s(), self._wall_s()]
        entered = {"cycle": cycle, "generation": generation, "seen": seen}
        if begins_jobs or self.jobs:
            self.set_note("cycle", entered)
        self._entered = entered
        return generation, cycle == last["cycle"]

    def save(self, job: Job) -> None:
        state = msgspec.json.encode(self.jobs[job], order="sorted")
        self._run("INSERT OR REPLACE INTO jobs VALUES (?, ?)", str(job), state)

    def forget(self, job: Job) -> None:
        self._run("DELETE FROM jobs WHERE id = ?", str(job))
        del self.jobs[job]

    def note(self, key: str, default: Any = None) -> Any:
        rows = self._run("SELECT value FROM notes WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else default

    def set_note(self, key: str, value: object) -> None:
        self._run("INSERT OR REPLACE INTO notes VALUES (?, ?)", key, json.dumps(value))

    def append(self, table: str, entry: object) -> None:
        kept = KEPT_ROWS[table]
        self._run(f"DELETE FROM {table} WHERE id <= (SELECT max(id) FROM {table}) - ?", kept - 1)
        self._run(f"INSERT INTO {table} (entry) VALUES (?)", json.dumps(entry))

    def newest(self, table: str) -> list[dict[str, Any]]:
        rows = self._run(f"SELECT entry FROM {table} ORDER BY id DESC LIMIT ?", KEPT_ROWS[table])
        return [json.loads(entry) for (entry,) in rows]

    def _join_steady_time(self, boot_id: str) -> dict[str, Any]:
        boot = self.note("boot")
        self.rebooted = boot is not None and boot["id"] != boot_id
        if boot is not None and not self.rebooted:
            return dict(boot)
        wall_s = self._wall_s()
        last_seen = [boot["seen"]] if boot else [[wall_s, wall_s]]
        last_steady_s, last_wall_s = max([*last_seen, self.note("cycle", {}).get("seen", [0, 0])])
        for job, state in self.jobs.items():
            if state.expires_wall_s is None:
                state.expires_wall_s = last_wall_s + state.expires_s - last_steady_s
                self.save(job)
        steady_s = last_steady_s + max(0, wall_s - last_wall_s)
        joined = {
            "id": boot_id,
            "offset_s": steady_s - self._uptime_s(),
            "seen": [steady_s, wall_s],
        }
        self.set_note("boot", joined)
        return joined

    def _run(self, statement: str, *values: object) -> list[Any]:
        with self._errors():
            try:
                return self._db.execute(statement, values).fetchall()
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                    raise
                self._reserve.unlink(missing_ok=True)
                return self._db.execute(statement, values).fetchall()

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            raise LedgerError(f"{self._path}: {error}") from error
