"""Whole values by key: versions, expiry, and the chunks of large values."""

from array import array
from collections.abc import Iterator
from contextlib import suppress

from zcachefs import blocking
from zcachefs.cache.chunks import Chunks
from zcachefs.cache.engine import Engine
from zcachefs.errors import DeviceError
from zcachefs.locks import Lock
from zcachefs.policies.records import CHUNKED, Record
from zcachefs.policies.region.manifests import ids_of, value_bytes

_READ_ATTEMPTS = 4
_CHUNKED = CHUNKED
"""Compiled, a C constant."""


class Keys:
    """Methods that change a key need the mutex; reading needs nothing."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._store = engine.keys
        self._clock = engine.clock
        self.hasher = engine.hasher
        self.chunks = Chunks(engine)
        self.mutex = Lock(yields=True)

    def head(self, space: int, name: bytes, use: bool) -> Record | None:
        """The key's record, which for a large value is its manifest, unless it is a miss."""
        key_hash = self.hasher.hash(space, name)
        record = self._store.get(space, key_hash, name, use)
        if record is None or not (record.expires_ms or record.flags & _CHUNKED):
            return record
        record.key_hash = key_hash
        return record if self._is_live(record) else None

    def whole(self, space: int, name: bytes, most_bytes: int) -> Record | None:
        """The key's record with its whole value, unless that is chunked and above `most_bytes`."""
        for _ in range(_READ_ATTEMPTS):  # A writer may free the chunks as we read them.
            head = self.head(space, name, True)
            if head is None or not head.flags & _CHUNKED or value_bytes(head) > most_bytes:
                return head
            blocking.about_to_wait()
            if (value := self.chunks.assemble(head)) is not None:
                return Record(space, 0, name, value, head.version, head.expires_ms, head.meta)
        return None

    def heads(self, space: int, start: int) -> Iterator[Record]:
        return filter(self._is_live, self._store.records(space, start))

    def note_hit(self, space: int, name: bytes) -> None:
        """For a request that was answered without `head`."""
        self._engine.large.use(space, self.hasher.hash(space, name))

    def note_miss(self, space: int, name: bytes) -> None:
        self._engine.large.index.miss(space, self.hasher.hash(space, name))

    def note_rename(self, space: int, name: bytes, new_space: int, new_name: bytes) -> None:
        """Before the value is stored under its new name."""
        hashes = self.hasher.hash(space, name), self.hasher.hash(new_space, new_name)
        self._engine.large.index.pass_on(space, *hashes)

    def write_chunks(self, value: bytes, head: Record) -> "array[int]":
        """Pinned. Needs no mutex, so other writers go on meanwhile."""
        chunks, ids, view = self.chunks, array("Q"), memoryview(value)
        try:
            starts = range(0, len(value), chunks.size_bytes)
            for start, chunk_id in zip(starts, chunks.new_ids(), strict=False):
                chunks.write(chunk_id, view[start : start + chunks.size_bytes], head)
                ids.append(chunk_id)
        except BaseException:
            chunks.unpin(ids)
            raise
        return ids

    def replace(self, record: Record) -> None:
        """Store a record, and free the chunks of the one it replaces that are not pinned."""
        old = self._chunked_head(record.space, record.key_hash, record.name)
        self._engine.put(record)
        if old:
            self.chunks.free(ids_of(old))

    def remove(self, space: int, name: bytes) -> None:
        key_hash = self.hasher.hash(space, name)
        old = self._chunked_head(space, key_hash, name)
        self._engine.remove(space, key_hash, name)
        if old:
            old.key_hash = key_hash
            self.chunks.disown(old)

    def _chunked_head(self, space: int, key_hash: int, name: bytes) -> Record | None:
        if self._engine.large.index.is_chunked(space, key_hash):
            blocking.about_to_interpret()
            return self._engine.large.peek(space, key_hash, name)
        return None

    def _is_live(self, record: Record) -> bool:
        expired = 0 < record.expires_ms <= self._clock.now_ms()
        if not expired and self._engine.large.index.holds_chunks(ids_of(record)):
            return True
        if self._engine.scheduler.is_unchanged:
            return False  # It is not worth the checkpoint that a change would bring.
        if record.flags & _CHUNKED:
            blocking.about_to_interpret()
        with suppress(blocking.WouldBlock, DeviceError):  # It is optional, so it waits for nobody.
            self._clear_away(record, expired)
        return False

    def _clear_away(self, record: Record, expired: bool) -> None:
        """It reads before it takes the mutex, so that no writer waits for the device."""
        changes = self._engine.sequence.last
        current = self._store.get(record.space, record.key_hash, record.name, False)
        if current and current.version == record.version and self.mutex.try_acquire():
            try:
                if changes == self._engine.sequence.last:
                    self.remove(record.space, record.name)
                    self._engine.counters.departed["expired" if expired else "dropped"] += 1
            finally:
                self.mutex.release()
