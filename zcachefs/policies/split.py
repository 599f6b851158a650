"""Routes records by size: to a policy's small store, if it has one, or to the region store."""

from collections.abc import Iterable
from functools import partial
from types import FunctionType

from zcachefs.concurrency import blocking
from zcachefs.concurrency.fibers import gather
from zcachefs.concurrency.locks import Lock
from zcachefs.policies.catalog import END_OF_LISTING, Catalog, Stamped
from zcachefs.policies.protocol import SmallStore
from zcachefs.policies.records import CHUNKED, ORDERED, Record
from zcachefs.policies.region.store import RegionStore
from zcachefs.policies.small.runs import pages_read_once
from zcachefs.policies.small.store import BufferedStore

_ORDERED = ORDERED
"""Compiled, a C constant."""


def _may_be_small(space: int) -> bool:
    return 0 < space < _ORDERED


class Split:
    """A key that changes size changes store, so each write also removes it from the other one.

    The region store is asked first: its index is exact, so a miss there costs no read. It alone has
    the parts of chunked values, which are the keys of space 0, and the keys of ordered spaces.
    """

    def __init__(
        self,
        small: SmallStore | None,
        large: RegionStore,
        catalog: Catalog,
        lock: Lock,
        interleaves: bool,
    ) -> None:
        self._lock = lock
        self._catalog = catalog
        self._small = small
        self._buffered = small if isinstance(small, BufferedStore) else None
        self._large = large
        self.least_large_bytes: int = 0 if small is None else small.max_record_bytes + 1
        self._small_ban = 0 if interleaves else blocking.NO_SUSPENDING
        self._is_interpreted = small is not None and isinstance(type(small).put, FunctionType)

    def get(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        """With `use` it is a client's request, which eviction learns from."""
        small = self._small
        if small is None or not _may_be_small(space) or self._large.index.holds(space, key_hash):
            return self._large.get(space, key_hash, name, use)
        before = blocking.ban(blocking.banned() | self._small_ban)
        try:
            record = small.get(space, key_hash, name) if use else small.peek(space, key_hash, name)
        finally:
            blocking.ban(before)
        if use and record is None:
            self.note_miss(space, key_hash)
        return record

    def note_miss(self, space: int, key_hash: int) -> None:
        self._large.index.miss(space, key_hash)
        if self._buffered is not None and _may_be_small(space):
            self._buffered.note_miss(key_hash)

    def put(self, record: Record) -> bool:
        small, large = self._small, self._large
        if small is None or not _may_be_small(record.space):
            return large.put(record)
        if self._is_interpreted or self._catalog.noted is not None:
            blocking.about_to_interpret()
        space, key_hash, name, version = record.space, record.key_hash, record.name, record.version
        if record.size_bytes <= small.max_record_bytes and not record.flags & CHUNKED:
            replaced = small.put(record) | large.remove(space, key_hash, name, version)
            if self._catalog.noted is not None:
                self._catalog.note(record)
            return replaced
        lane = large.placement.make_room(record, record)  # So nothing fails after the removal.
        return self._remove_small(space, key_hash, name, version) | large.placement.place(
            record, lane
        )

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        if self._is_interpreted or self._catalog.noted is not None:
            blocking.about_to_interpret()
        removed = self._remove_small(space, key_hash, name, version)
        return self._large.remove(space, key_hash, name, version) | removed

    def records(self, space: int, start: int, count: int) -> tuple[list[Record], int]:
        """Those of about `count` keys, whose hashes run from `start` to the end that it returns.

        A small value may be given as zeros.
        """
        large = self._large
        hashes = large.index.hashes(space, start, count)
        rows, end = (
            self._catalog.rows(space, start, count, self._survey)
            if self._small
            else ({}, END_OF_LISTING)
        )
        end = min(hashes[-1] + 1, end) if len(hashes) == count else end
        records = []
        hashes = [key_hash for key_hash in hashes if key_hash < end]
        found = gather(partial(large.record_of, space), hashes)
        for key_hash, record in zip(hashes, found, strict=True):
            if record is not None:
                rows.pop(key_hash, None)
                record.key_hash = key_hash
                records.append(record)
        with pages_read_once():
            for key_hash, row in rows.items():
                if not start <= key_hash < end:
                    continue
                if not isinstance(row, bytes):
                    records.append(row)
                elif (record := self.get(space, key_hash, row, False)) is not None:
                    record.key_hash = key_hash
                    records.append(record)
        return records, end

    def _remove_small(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        if self._small is None or not _may_be_small(space):
            return False
        removed = self._small.remove(space, key_hash, name, version)
        if removed and self._catalog.noted is not None:
            self._catalog.note_key(space, key_hash, name)
        return removed

    def _survey(self) -> tuple[int, Iterable[Stamped]]:
        small = self._small
        assert small is not None
        with self._lock:
            estimate = small.stats().objects
        if self._buffered:
            return estimate, self._buffered.survey()
        keys = small.keys()
        return estimate, ((Record(*key, b""), 0) for key in keys)
