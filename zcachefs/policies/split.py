"""Routes records between a policy's small store and the region store, by size."""

from collections.abc import Iterator
from heapq import merge
from operator import attrgetter

from zcachefs.policies.catalog import Catalog
from zcachefs.policies.protocol import SmallStore
from zcachefs.policies.records import CHUNKED, Record
from zcachefs.policies.region.store import RegionStore


class Split:
    """A key that changes size changes store, so each write also removes it from the other one.

    The region store is asked first: its index is exact, so a miss there costs no read.
    """

    def __init__(self, small: SmallStore, large: RegionStore, catalog: Catalog) -> None:
        self._catalog = catalog
        self._small = small
        self._large = large

    def get(self, space: int, key_hash: int, name: bytes) -> Record | None:
        if self._large.index.holds(space, key_hash):
            return self._large.get(space, key_hash, name)
        return self._small.get(space, key_hash, name)

    def peek(self, space: int, key_hash: int, name: bytes) -> Record | None:
        store = self._large if self._large.index.holds(space, key_hash) else self._small
        return store.peek(space, key_hash, name)

    def put(self, record: Record) -> bool:
        space, key_hash, name, version = record.space, record.key_hash, record.name, record.version
        if record.size_bytes <= self._small.max_record_bytes and not record.flags & CHUNKED:
            replaced = self._small.put(record) | self._large.remove(space, key_hash, name, version)
            if self._catalog.noted is not None:
                self._catalog.note(record)
            return replaced
        self._large.make_room(record)  # So that nothing can fail once the removal is made.
        return self._small.remove(space, key_hash, name, version) | self._large.put(record)

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        removed = self._small.remove(space, key_hash, name, version)
        return self._large.remove(space, key_hash, name, version) | removed

    def records(self, space: int, start: int) -> Iterator[Record]:
        """In the order of their hashes, from `start` on."""
        last = None
        streams = self._large.records(space, start), self._small_records(space, start)
        for record in merge(*streams, key=attrgetter("key_hash")):
            if record.key_hash != last:
                last = record.key_hash
                yield record

    def _small_records(self, space: int, start: int) -> Iterator[Record]:
        for key_hash, name in self._catalog.keys(space, start, self._small.keys):
            if record := self.peek(space, key_hash, name):
                record.key_hash = key_hash
                yield record
