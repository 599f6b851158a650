"""Routes records between a policy's small store and the region store, by size."""

from collections.abc import Iterator

from zcachefs.policies.protocol import Store
from zcachefs.policies.records import CHUNKED, Record
from zcachefs.policies.region.store import RegionStore


class Split:
    """A key that changes size changes store, so each write also removes it from the other one.

    The region store is asked first: its index is exact, so a miss there costs no read.
    """

    def __init__(self, small: Store, large: RegionStore) -> None:
        self._small = small
        self._large = large

    def get(self, space: int, key_hash: int, name: bytes) -> Record | None:
        store = self._large if self._large.index.holds(space, key_hash) else self._small
        return store.get(space, key_hash, name)

    def peek(self, space: int, key_hash: int, name: bytes) -> Record | None:
        store = self._large if self._large.index.holds(space, key_hash) else self._small
        return store.peek(space, key_hash, name)

    def put(self, record: Record) -> bool:
        key = record.space, record.key_hash, record.name, record.version
        if record.size_bytes <= self._small.max_record_bytes and not record.flags & CHUNKED:
            return self._small.put(record) | self._large.remove(*key)
        self._large.make_room(record)  # So that nothing can fail once the removal is made.
        return self._small.remove(*key) | self._large.put(record)

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        key = space, key_hash, name, version
        return self._small.remove(*key) | self._large.remove(*key)

    def records(self, space: int) -> Iterator[Record]:
        yield from self._large.records(space)
        for record in self._small.records(space):
            if not self._large.index.holds(space, record.key_hash):
                yield record
