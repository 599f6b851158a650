"""Large values: chunks in the region store, and the manifest that lists them.

A chunk is written once, under an id that is never used again, so chunks cannot go stale and only
the record that holds the manifest needs invalidating. Id 0 is a hole, and a chunk shorter than its
place ends in zeros.
"""

import errno
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import accumulate

from zcachefs.cache.assembly import Assembly
from zcachefs.cache.engine import Engine
from zcachefs.cache.read_ahead import ReadAhead
from zcachefs.concurrency.fibers import gather
from zcachefs.errors import DeviceError, TooLargeError
from zcachefs.policies.records import Part, Record
from zcachefs.policies.region import manifests
from zcachefs.policies.region.fetching import Chunk, Fetching, Place
from zcachefs.text.units import MIB, format_size

_LARGEST_ID_BLOCK = 1 << 14
_IN_FLIGHT_BYTES = 4 * MIB
_LARGEST_SHARE = 0.55


class Chunks:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._store = engine.large
        self.size_bytes = engine.large.chunk_bytes
        """Values up to this size need no chunks."""
        self._fetching: Fetching = engine.large.fetching
        self.ahead = ReadAhead(self._fetching)
        self._readers = Counter[bytes]()
        """By manifest."""
        zones = engine.storage.zones
        kept_zones = engine.scheduler.whole_watermarks().high
        usable_bytes = (zones.whole_zone_count - kept_zones) * zones.whole_capacity
        device_bytes = len(zones.groups) * zones.whole_capacity
        most_bytes = min(_LARGEST_SHARE * device_bytes, 0.8 * usable_bytes)
        self.max_value_bytes = int(most_bytes * engine.large_share)

    def fitting_value_bytes(self) -> int:
        """Less than `max_value_bytes` on a full disk."""
        if (limit_bytes := self._engine.storage.zones.space.limit_bytes) is None:
            return self.max_value_bytes
        most_bytes = int(_LARGEST_SHARE * limit_bytes * self._engine.large_share)
        return min(max(most_bytes, self.size_bytes), self.max_value_bytes)

    def refuse_too_large(self, size_bytes: int) -> None:
        if size_bytes > (most_bytes := self.fitting_value_bytes()):
            is_limited = self._engine.storage.zones.space.limit_bytes is not None
            raise TooLargeError(
                f"a value of {format_size(size_bytes)} is too large; this cache takes up to "
                f"{format_size(most_bytes)}" + " while its file system is full" * is_limited
            )

    def new_ids(self) -> Iterator[int]:
        """Ids for one value, in ever longer runs, so that other writers do not break them up."""
        block = 1
        while True:
            first = self._engine.sequence.take(block)
            yield from range(first, first + block)
            block = min(8 * block, _LARGEST_ID_BLOCK)

    def write(self, chunk_id: int, data: memoryview, head: Record) -> None:
        """The chunk stays pinned until `unpin`. `head` is what its manifest may be like.

        If that is a file's, the chunk may be staged as it is, so the data must never change.
        """
        chunk = Part(chunk_id, data)
        chunk.provisional = head.provisional
        self._engine.put(chunk, head)

    def borrow(self, head: Record) -> bool:
        """As `write` of that stored record's value, under its version, but with no I/O.

        False if it has gone, or has not left memory and so can be replaced for nothing.
        """
        with self._engine.lock:
            return self._store.lend(head)

    def read(self, chunk_id: int) -> Chunk | None:
        [stretch] = self._fetching.stretches([chunk_id])
        return self._fetching.read(stretch)[0]

    def assemble(self, record: Record) -> bytes | None:
        """The whole value, or None if a part is gone."""
        ids, size_bytes = manifests.ids_of(record), manifests.value_bytes(record)
        if len(ids) * self.size_bytes < size_bytes or not self._store.index.holds_chunks(ids):
            return None
        assembly = Assembly(size_bytes, self.size_bytes)

        def fill(numbered: tuple[int, list[Place]]) -> bool:
            first, stretch = numbered
            for index, chunk in enumerate(self._fetching.read(stretch), first):
                if chunk is None:
                    return False
                assembly.put(index, chunk)
            return True

        stretches = self._fetching.stretches(ids)
        firsts = accumulate(map(len, stretches), initial=0)
        most_reads = _IN_FLIGHT_BYTES // self._fetching.stretch_bytes
        is_whole = all(gather(fill, list(zip(firsts, stretches, strict=False)), most_reads))
        return assembly.value if is_whole else None

    def pin(self, ids: Collection[int]) -> bool:
        """All, or if one is gone, none."""
        with self._engine.lock:
            if present := self._store.index.holds_chunks(ids):
                self._store.index.pin(ids, 1)
        return present

    def unpin(self, ids: Collection[int], head: Record | None = None) -> None:
        """They are freed, unless their manifest is stored under the key of `head`."""
        with self._engine.lock:
            self._store.unpin(ids, head)

    def pin_to_read(self, head: Record) -> bool:
        """As `pin` of a manifest's chunks. Its readers share one pin, since a chunk counts few."""
        with self._engine.lock:
            if is_pinned := head.value in self._readers or self.pin(manifests.ids_of(head)):
                self._readers[head.value] += 1
        return is_pinned

    def give_back(self, head: Record) -> None:
        """As `unpin`, for a reader, who does not own them. Needs the mutex."""
        current = self._store.peek(head.space, head.key_hash, head.name)
        is_current = current is not None and current.value == head.value
        with self._engine.lock:
            self._readers[head.value] -= 1
            if not self._readers[head.value]:
                del self._readers[head.value]
                self._store.give_back(manifests.ids_of(head), head if is_current else None)

    def free(self, ids: Iterable[int]) -> None:
        """Those that an open file still pins are left for it to free."""
        with self._engine.lock:
            self._store.free(ids)

    def disown(self, head: Record) -> None:
        """For a manifest whose key is removed."""
        with self._engine.lock:
            self._store.disown(head)

    def manifest(self, size_bytes: int, ids: Iterable[int]) -> bytes:
        manifest = manifests.encode(size_bytes, ids)
        if len(manifest) > self._store.max_manifest_bytes:
            raise DeviceError("the file was written in too many scattered pieces", errno.EFBIG)
        return manifest
