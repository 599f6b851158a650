"""Listing without an index.

A small-object store keeps no names in memory. So the first listing makes one pass over it and sorts
the names it finds into a temporary table, which spills to `$TMPDIR` and then serves every
directory. New keys are noted meanwhile; when too many are written between two listings the table
is thrown away, so a cache that nobody lists pays nothing. The table holds candidates only: the
caller looks each one up.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import TYPE_CHECKING

from zcachefs import blocking
from zcachefs.errors import DeviceError
from zcachefs.policies.records import Record

if TYPE_CHECKING:
    import sqlite3

Key = tuple[int, int, bytes]
"""Space, hash and name."""

_MOST_NOTED = 1 << 15
_SIGN = 1 << 63
"""SQLite's integers are signed."""
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA cache_size = -8192;
    CREATE TABLE keys (space, hash, name, PRIMARY KEY (space, hash)) WITHOUT ROWID;
"""
_INSERT = "INSERT OR IGNORE INTO keys VALUES (?, ?, ?)"
_SELECT = "SELECT hash, name FROM keys WHERE space = ? AND hash >= ? ORDER BY hash LIMIT ?"


class Catalog:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._table: sqlite3.Connection | None = None
        self._room = 0
        """How many more keys to take before so many may be dead that a new pass pays."""
        self.noted: deque[Key] | None = None
        """None unless the table is being kept up."""

    def note(self, record: Record) -> None:
        """A key was written or moved. Does no I/O."""
        if (noted := self.noted) is not None:
            noted.append((record.space, record.key_hash, record.name))
            if len(noted) > _MOST_NOTED:
                self.noted = None

    def start_over(self) -> None:
        """Too many have moved to note each. Does no I/O."""
        self.noted = None

    def keys(
        self, space: int, start: int, count: int, scan: Callable[[], Iterable[Key]]
    ) -> list[tuple[int, bytes]]:
        """So many hashes and names from `start` on, in order. `scan` makes a pass if one is due."""
        import sqlite3

        blocking.about_to_block()
        try:
            with self._lock:
                rows = (
                    self._current(scan).execute(_SELECT, (space, start - _SIGN, count)).fetchall()
                )
        except sqlite3.Error as error:
            self.noted = None
            raise DeviceError(f"cannot sort a listing in $TMPDIR: {error}") from error
        return [(key_hash + _SIGN, name) for key_hash, name in rows]

    def close(self) -> None:
        self.noted = None
        if self._table:
            self._table.close()
        self._table = None

    def _current(self, scan: Callable[[], Iterable[Key]]) -> "sqlite3.Connection":
        import sqlite3

        while not (self._table and self._room > 0 and self._take_noted(self._table)):
            self.close()
            table = sqlite3.connect("", check_same_thread=False)
            self._table, self._room = table, 0
            table.executescript(_SCHEMA)
            self.noted, keys = deque(), iter(scan())
            while self._take_noted(table) and _insert(table, islice(keys, 256)):
                pass
            self._room = table.total_changes + _MOST_NOTED
        return self._table

    def _take_noted(self, table: "sqlite3.Connection") -> bool:
        """False if some were lost."""
        noted = self.noted
        if noted:
            before = table.total_changes
            _insert(table, [noted.popleft() for _ in range(len(noted))])
            self._room -= table.total_changes - before
        return self.noted is not None


def _insert(table: "sqlite3.Connection", keys: Iterable[Key]) -> bool:
    rows = [(space, key_hash - _SIGN, name) for space, key_hash, name in keys]
    table.executemany(_INSERT, rows)
    return bool(rows)
