"""Listing without an index.

A small-object store keeps no names in memory. So the first listing makes one pass over it and files
what it finds, by directory and by range of hashes, in a temporary table that spills to `$TMPDIR`
and then serves every directory. Keys that change are noted meanwhile; when too many do between two
listings the table is thrown away, so a cache that nobody lists pays nothing.

A key that the pass met once, and that the store vouched for, is listed from its *outline*: all of
its record but the value. Any other is looked up, and so is one as old as any that the store has
evicted since.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from zcachefs.concurrency import blocking
from zcachefs.errors import DeviceError
from zcachefs.policies import outlines
from zcachefs.policies.hashes import LAST_HASH
from zcachefs.policies.records import Record
from zcachefs.zstorage.counters import Counters

if TYPE_CHECKING:
    import sqlite3

Key = tuple[int, int, bytes]
"""Space, hash and name."""
Stamped = tuple[Record, int]
"""With a stamp for `note_loss`, which is 0 unless the store vouches for the record."""
Row = Record | bytes
"""An outline, with zeros for its value, or else a name to look up."""
Survey = Callable[[], tuple[int, Iterable[Stamped]]]
"""Gives about how many rows there are, and makes the pass."""

END_OF_LISTING = LAST_HASH + 1
_LAST_STAMP = (1 << 64) - 1
_MOST_NOTED = 1 << 15
_ROWS_A_STEP = 1 << 14
_ROWS_A_RANGE = 2048
_SIGN = 1 << 63
"""SQLite's integers are signed."""
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA cache_size = -8192;
    CREATE TABLE found (space, range, rows);
    CREATE INDEX ranges ON found (space, range);
    CREATE TABLE noted (space, hash, name, PRIMARY KEY (space, hash)) WITHOUT ROWID;
"""
_FOUND = "SELECT range, rows FROM found WHERE space = ? AND range >= ? ORDER BY range"
_NOTED = "SELECT hash, name FROM noted WHERE space = ? AND hash >= ? ORDER BY hash LIMIT ?"


class Catalog:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._lock = threading.Lock()
        self._table: sqlite3.Connection | None = None
        self._shift = 0
        """From a hash to its range."""
        self._room = 0
        """How many more keys to take before so many may be dead that a new pass pays."""
        self._lost_up_to = self._faults_at_pass = 0
        self.noted: deque[Key] | None = None
        """None unless the table is being kept up."""

    def note(self, record: Record) -> None:
        """A key was written or moved. Does no I/O."""
        self.note_key(record.space, record.key_hash, record.name)

    def note_key(self, space: int, key_hash: int, name: bytes) -> None:
        if (noted := self.noted) is not None:
            noted.append((space, key_hash, name))
            if len(noted) > _MOST_NOTED:
                self.noted = None

    def note_loss(self, stamp: int) -> None:
        """Keys whose outlines have a stamp up to that may have been evicted. Does no I/O."""
        self._lost_up_to = max(self._lost_up_to, stamp)

    def start_over(self) -> None:
        """Too many have moved to note each. Does no I/O."""
        self.noted = None

    def rows(
        self, space: int, start: int, count: int, survey: Survey
    ) -> tuple[dict[int, Row], int]:
        """At least `count`, if there are, by hash: all from `start` to the end that it returns.

        A few may lie outside of those two.
        """
        import sqlite3

        blocking.about_to_block()
        try:
            with self._lock:
                table = self._current(survey)
                rows, end = self._found(table, space, start, count)
                noted = table.execute(_NOTED, (space, start - _SIGN, count)).fetchall()
        except sqlite3.Error as error:
            self.noted = None
            raise DeviceError(f"cannot sort a listing in $TMPDIR: {error}") from error
        rows |= {signed + _SIGN: name for signed, name in noted}
        return rows, min(noted[-1][0] + _SIGN + 1, end) if len(noted) == count else end

    def close(self) -> None:
        self.noted = None
        if self._table:
            self._table.close()
        self._table = None

    def _faults(self) -> int:
        return self._counters.read_errors + self._counters.checksum_errors

    def _found(
        self, table: "sqlite3.Connection", space: int, start: int, count: int
    ) -> tuple[dict[int, Row], int]:
        rows: dict[int, Row] = {}
        lost_up_to = self._lost_up_to if self._faults_at_pass == self._faults() else _LAST_STAMP
        last = -1
        for number, blob in table.execute(_FOUND, (space, start >> self._shift)):
            if number != last and len(rows) >= count:
                return rows, number << self._shift
            last = number
            outlines.unpack(blob, space, lost_up_to, rows)
        return rows, END_OF_LISTING

    def _current(self, survey: Survey) -> "sqlite3.Connection":
        import sqlite3

        while not (self._table and self._room > 0 and self._take_noted(self._table)):
            self.close()
            table = sqlite3.connect("", check_same_thread=False)
            self._table, self._room = table, 0
            table.executescript(_SCHEMA)
            self.noted, self._lost_up_to, self._faults_at_pass = deque(), 0, self._faults()
            estimate, found = survey()
            self._shift = 63 - (estimate // _ROWS_A_RANGE // 2).bit_length()
            rows, room = iter(found), _MOST_NOTED
            while self._take_noted(table) and (count := self._file(table, rows)):
                room += count
            self._room = room
        return self._table

    def _file(self, table: "sqlite3.Connection", rows: Iterator[Stamped]) -> int:
        """The next many. Returns how many."""
        ranges, count = outlines.pack(islice(rows, _ROWS_A_STEP), self._shift)
        blobs = [(*place, blob) for place, blob in ranges.items()]
        table.executemany("INSERT INTO found VALUES (?, ?, ?)", blobs)
        return count

    def _take_noted(self, table: "sqlite3.Connection") -> bool:
        """False if some were lost."""
        if noted := self.noted:
            keys = [noted.popleft() for _ in range(len(noted))]
            rows = [(space, key_hash - _SIGN, name) for space, key_hash, name in keys]
            insert = "INSERT OR IGNORE INTO noted VALUES (?, ?, ?)"
            self._room -= table.executemany(insert, rows).rowcount
        return self.noted is not None
