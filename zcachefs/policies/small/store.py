"""What the small-object stores have in common: records wait in DRAM, and removals are records."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from zcachefs.gc.owner import Verdict
from zcachefs.policies.catalog import Key
from zcachefs.policies.protocol import BuffersFull, Environment, Recovered
from zcachefs.policies.records import CHUNK_SPACE, STORE_SPACE, TOMBSTONE, Record
from zcachefs.policies.small.buffers import SHADOWS, Batch, Buffers
from zcachefs.policies.small.packing import slices_of
from zcachefs.policies.small.pages import MAX_RECORD_BYTES, Page
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.zmap import Region

LAST_HASH = (1 << 64) - 1

_MOST_OVERFLOW = 1 << 16
"""Removals that may go to the voids in a row, before one must wait for the buffers."""


class BufferedStore(ABC):
    max_record_bytes = MAX_RECORD_BYTES
    large_share = 1.0

    def __init__(self, env: Environment) -> None:
        self._env = env
        self._storage = env.storage
        self._buffers = Buffers()
        self._batches = self._buffers.batches
        self._voids = Voids()
        self._overflow = 0

    @abstractmethod
    def _batch_for(self, record: Record) -> Batch:
        """One that it fits, or `BuffersFull`. Lock held."""

    @abstractmethod
    def _on_flash(self, record: Record) -> bool:
        """Whether the device may hold a version of its key. No I/O; lock held."""

    @abstractmethod
    def _find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        """The newest record of a key, wherever it is, even a tombstone or a void one."""

    @abstractmethod
    def _pages(self) -> Iterable[Page]:
        """One pass over the device."""

    def get(self, space: int, key_hash: int, name: bytes, use: bool = True) -> Record | None:
        void_below = self._voids.version(key_hash)  # First: it is lifted once the old one has gone.
        record = self._find(space, key_hash, name, use)
        if record is None or record.flags & TOMBSTONE or record.version < void_below:
            return None
        return record

    def peek(self, space: int, key_hash: int, name: bytes) -> Record | None:
        return self.get(space, key_hash, name, False)

    def put(self, record: Record) -> bool:
        batch = self._batch_for(record)
        must_journal = self._buffers.mark(record, self._on_flash)
        self._buffers.put(record, batch)
        return must_journal

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        tombstone = Record(space, key_hash, name, b"", version, flags=TOMBSTONE)
        must_journal = self._buffers.mark(tombstone, self._on_flash)
        if not tombstone.flags & SHADOWS:
            self._buffers.discard(tombstone)
            return False
        try:
            self._buffers.put(tombstone, self._batch_for(tombstone))
            self._overflow = 0
        except BuffersFull:  # A removal must work even while the device fails writes.
            if self._overflow >= _MOST_OVERFLOW:
                raise
            self._overflow += 1
            self._voids.add(key_hash, version)
            self._buffers.discard(tombstone)
        return must_journal

    def keys(self) -> Iterator[Key]:
        for batch in list(self._batches):
            for records in slices_of(batch):
                yield from _keys_of(records)
        for page in self._pages():
            yield from _keys_of(page.records(self._env.hasher))

    def drop_space(self, space: int) -> None:
        for batch in self._batches:
            batch.drop_space(space)

    def is_over_share(self) -> bool:
        return False

    def reclaim(self, region: Region) -> Verdict:
        return Verdict.DROP

    def _dump_voids(self) -> bytes:
        """A checkpoint forgets the journal, and a crash would lose the buffers. Lock held."""
        return b"".join([self._voids.dump(), *(batch.shadows() for batch in self._batches)])

    def _load_voids(self, blob: bytes, recovered: Recovered) -> None:
        self._voids.load(blob)
        for space, key_hash, version in recovered.invalidations:
            if space not in (CHUNK_SPACE, STORE_SPACE):
                self._voids.add(key_hash, version)

    def _each_void(self) -> Iterator[tuple[int, int]]:
        """Hashes and versions. They may be lifted meanwhile."""
        start = 0
        while start <= LAST_HASH and (found := self._voids.between(start, LAST_HASH, 1024)):
            yield from found
            start = found[-1][0] + 1


def _keys_of(records: list[Record]) -> list[Key]:
    return [
        (each.space, each.key_hash, each.name) for each in records if not each.flags & TOMBSTONE
    ]
