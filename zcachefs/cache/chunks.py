"""Large values: chunks in the region store, and the manifest that lists them.

A chunk is written once, under an id that is never used again, so chunks cannot go stale and only
the record that holds the manifest needs invalidating. Id 0 is a hole, and a chunk shorter than its
place ends in zeros.
"""

import errno
import struct
from array import array
from collections.abc import Collection, Iterable, Iterator

from zcachefs.cache.engine import Engine
from zcachefs.errors import DeviceError, TooLargeError
from zcachefs.policies.records import CHUNK_SPACE, CHUNKED, Record
from zcachefs.units import format_size
from zcachefs.zstorage.device import Bytes

_SIZE = struct.Struct("<Q")
_RUN = struct.Struct("<QI")
_LARGEST_ID_BLOCK = 1 << 14
_READ_AHEAD_CHUNKS = 32


def value_bytes(record: Record) -> int:
    return (
        int.from_bytes(record.value[:8], "little") if record.flags & CHUNKED else len(record.value)
    )


class Chunks:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._store = engine.large
        self.size_bytes = engine.large.chunk_bytes
        """Values up to this size need no chunks."""
        zones = engine.storage.zones
        usable_bytes = (zones.data_zone_count - engine.watermarks().high) * zones.capacity
        device_bytes = len(zones.groups) * zones.capacity
        most_bytes = min(0.55 * device_bytes, 0.8 * usable_bytes)
        self.max_value_bytes = int(most_bytes * engine.large_share)

    def refuse_too_large(self, size_bytes: int) -> None:
        if size_bytes > self.max_value_bytes:
            raise TooLargeError(
                f"a value of {format_size(size_bytes)} is too large; this cache takes up to "
                f"{format_size(self.max_value_bytes)}"
            )

    def new_ids(self) -> Iterator[int]:
        """Ids for one value, in ever longer runs, so that other writers do not break them up."""
        block = 1
        while True:
            first = self._engine.sequence.take(block)
            yield from range(first, first + block)
            block = min(8 * block, _LARGEST_ID_BLOCK)

    def write(self, chunk_id: int, data: Bytes) -> None:
        """The chunk stays pinned until `unpin`."""
        name = chunk_id.to_bytes(8, "little")
        self._engine.put(Record(CHUNK_SPACE, chunk_id, name, bytes(data)), True)

    def read(self, chunk_id: int) -> bytes | None:
        if not chunk_id:
            return b""
        record = self._store.get(CHUNK_SPACE, chunk_id, chunk_id.to_bytes(8, "little"))
        return record.value if record else None

    def read_ahead(self, ids: "array[int]", index: int) -> None:
        """For a reader that goes through them in order, as it comes to `index`."""
        if index % _READ_AHEAD_CHUNKS == 0 and len(ids) > 1:
            start = index and index + _READ_AHEAD_CHUNKS
            self._store.prefetch(ids[start : index + 2 * _READ_AHEAD_CHUNKS])

    def assemble(self, record: Record) -> bytes | None:
        """The whole value, or None if a part is gone."""
        ids, left = self.ids_of(record), value_bytes(record)
        if not self.all_present(ids):
            return None
        parts = []
        for index, chunk_id in enumerate(ids):
            self.read_ahead(ids, index)
            if (data := self.read(chunk_id)) is None:
                return None
            size = min(left, self.size_bytes)
            parts.append(data[:size].ljust(size, b"\0"))
            left -= size
        return b"".join(parts)

    def all_present(self, ids: Iterable[int]) -> bool:
        holds = self._store.index.holds
        return all(holds(CHUNK_SPACE, chunk_id) for chunk_id in ids if chunk_id)

    def pin(self, ids: Collection[int]) -> bool:
        """All, or if one is gone, none."""
        with self._engine.lock:
            if present := self.all_present(ids):
                self._store.pin(ids, 1)
        return present

    def unpin(self, ids: Iterable[int]) -> None:
        with self._engine.lock:
            self._store.pin(ids, -1)

    def free(self, ids: Iterable[int]) -> None:
        """Those that an open file still pins are left for it to free."""
        index = self._store.index
        with self._engine.lock:
            for chunk_id in ids:
                if not index.is_pinned(CHUNK_SPACE, chunk_id):
                    index.remove(CHUNK_SPACE, chunk_id)

    def manifest(self, size_bytes: int, ids: Iterable[int]) -> bytes:
        """The value's size, then its ids as runs."""
        runs: list[list[int]] = []
        for chunk_id in ids:
            if runs and chunk_id == (runs[-1][0] and runs[-1][0] + runs[-1][1]):
                runs[-1][1] += 1
            else:
                runs.append([chunk_id, 1])
        if _SIZE.size + len(runs) * _RUN.size > self._store.max_manifest_bytes:
            raise DeviceError("the file was written in too many scattered pieces", errno.EFBIG)
        return _SIZE.pack(size_bytes) + b"".join(_RUN.pack(*run) for run in runs)

    def ids_of(self, record: Record) -> "array[int]":
        ids = array("Q")
        if record.flags & CHUNKED:
            for first, count in _RUN.iter_unpack(record.value[_SIZE.size :]):
                ids.extend(range(first, first + count) if first else [0] * count)
        return ids
