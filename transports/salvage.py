"""Copies what can still be read out of a damaged SQLite database."""

import contextlib
import sqlite3
from collections.abc import Iterator

# SQLite sorts numbers before text, and text before blobs.
_BELOW_ALL, _ABOVE_ALL = -1, b"\xff" * 64


def copy_readable(damaged: sqlite3.Connection, fresh: sqlite3.Connection) -> None:
    """`fresh` has the same tables, empty, each with a primary key of one column."""
    fresh.execute("BEGIN")
    columns = "FROM sqlite_master AS t, pragma_table_info(t.name) AS c"
    for table, key in fresh.execute(f"SELECT t.name, c.name {columns} WHERE c.pk").fetchall():
        for value in _keys(damaged, table, f'"{key}"'):
            try:
                row = damaged.execute(f'SELECT * FROM {table} WHERE "{key}" = ?', (value,))
                values = row.fetchone()
            except sqlite3.DatabaseError:
                continue
            if values:
                marks = ", ".join("?" * len(values))
                fresh.execute(f"REPLACE INTO {table} VALUES ({marks})", values)
    fresh.execute("COMMIT")


def _keys(database: sqlite3.Connection, table: str, key: str) -> Iterator[object]:
    """From each end of the table, as far as its first unreadable page."""
    seen = set()
    for pick, sign, value in (("min", ">", _BELOW_ALL), ("max", "<", _ABOVE_ALL)):
        query = f"SELECT {pick}({key}) FROM {table} WHERE {key} {sign} ?"
        with contextlib.suppress(sqlite3.DatabaseError):
            while (value := database.execute(query, (value,)).fetchone()[0]) is not None:
                if value in seen:
                    break
                seen.add(value)
                yield value
