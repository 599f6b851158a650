"""Directories and special files that the kernel may still ask about, once memory has enough.

They lie in a temporary database under $TMPDIR, which is made when the first one comes.
"""

import sqlite3
from typing import NamedTuple

from zcachefs.text.warnings import Warnings

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE nodes (id INTEGER PRIMARY KEY, parent, name, record, UNIQUE (parent, name));
    BEGIN;
"""


class Row(NamedTuple):
    id: int
    parent: int
    name: bytes
    record: bytes


class Overflow:
    def __init__(self) -> None:
        self._database: sqlite3.Connection | None = None
        self._warnings = Warnings()

    def put(self, row: Row) -> bool:
        """False if there is no room."""
        try:
            if self._database is None:
                self._database = sqlite3.connect("", isolation_level=None)
                self._database.executescript(_SCHEMA)
            self._database.execute("INSERT OR REPLACE INTO nodes VALUES (?, ?, ?, ?)", row)
        except sqlite3.Error as error:
            self._warnings.warn("overflow", f"directories stay in memory, since $TMPDIR: {error}")
            return False
        return True

    def take(self, node_id: int) -> Row | None:
        return self._take("id = ?", node_id)

    def take_named(self, parent: int, name: bytes) -> Row | None:
        return self._take("parent = ? AND name = ?", parent, name)

    def _take(self, condition: str, *values: object) -> Row | None:
        if self._database is None:
            return None
        found = self._database.execute(f"SELECT * FROM nodes WHERE {condition}", values).fetchone()
        if found is None:
            return None
        self._database.execute("DELETE FROM nodes WHERE id = ?", found[:1])
        return Row(*found)
