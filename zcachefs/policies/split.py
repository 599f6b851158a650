"""Routes records by size: to a policy's small store, if it has one, or to the region store."""

from types import FunctionType

from zcachefs import blocking
from zcachefs.policies.catalog import Catalog
from zcachefs.policies.protocol import SmallStore
from zcachefs.policies.records import CHUNKED, Record
from zcachefs.policies.region.store import RegionStore


class Split:
    """A key that changes size changes store, so each write also removes it from the other one.

    The region store is asked first: its index is exact, so a miss there costs no read. It alone has
    the parts of chunked values, which are the keys of space 0.
    """

    def __init__(self, small: SmallStore | None, large: RegionStore, catalog: Catalog) -> None:
        self._catalog = catalog
        self._small = small
        self._large = large
        self._is_interpreted = small is not None and isinstance(type(small).put, FunctionType)

    def get(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        """With `use` it is a client's request, which eviction learns from."""
        small = self._small
        if small is None or not space or self._large.index.holds(space, key_hash):
            return self._large.get(space, key_hash, name, use)
        record = small.get(space, key_hash, name) if use else small.peek(space, key_hash, name)
        if use and record is None:
            self._large.index.miss(space, key_hash)
        return record

    def put(self, record: Record) -> bool:
        small, large = self._small, self._large
        if small is None or not record.space:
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
        return small.remove(space, key_hash, name, version) | large.placement.place(record, lane)

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        if self._is_interpreted:
            blocking.about_to_interpret()
        small = self._small if space else None
        removed = small is not None and small.remove(space, key_hash, name, version)
        return self._large.remove(space, key_hash, name, version) | removed

    def records(self, space: int, start: int, count: int) -> tuple[list[Record], int]:
        """Those of about `count` keys, whose hashes run from `start` to the end that it returns."""
        large, small = self._large, self._small
        hashes = large.index.hashes(space, start, count)
        keys = self._catalog.keys(space, start, count, small.keys) if small else []
        end = hashes[-1] + 1 if len(hashes) == count else 1 << 64
        end = min(keys[-1][0] + 1, end) if len(keys) == count else end
        records = []
        for key_hash, name in (dict.fromkeys(hashes) | dict(keys)).items():
            if key_hash >= end:
                continue
            if name is None:
                record = large.record_of(space, key_hash)
            else:
                record = self.get(space, key_hash, name, False)
            if record is not None:
                record.key_hash = key_hash
                records.append(record)
        return records, end
