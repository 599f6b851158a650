"""Values that are too large for memory, read or written a piece at a time.

Unlike an open file, each is its holder's alone: nobody changes what a `Snapshot` reads, or sees a
`Draft` before its commit.
"""

from array import array
from contextlib import suppress

from zcachefs.cache.contents import Contents
from zcachefs.cache.directories import Folder
from zcachefs.cache.modes import Writer
from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency import blocking
from zcachefs.errors import DeviceError
from zcachefs.policies.records import Record
from zcachefs.policies.region.manifests import ids_of, value_bytes


class Snapshot:
    """A chunked value as it was. Its chunks are pinned until `close`."""

    def __init__(self, cache: Namespace, head: Record) -> None:
        self._cache = cache
        self._head: Record | None = head
        self.size_bytes = size_bytes = value_bytes(head)
        self._contents = Contents(cache.chunks, cache.file_budget, head, size_bytes, ids_of(head))

    @classmethod
    def of(cls, cache: Namespace, head: Record) -> "Snapshot | None":
        """None if it has lost a part since its manifest was read."""
        return cls(cache, head) if cache.chunks.pin_to_read(head) else None

    def read(self, offset: int, length: int) -> bytes:
        self._cache.engine.require_open()
        return self._contents.read(offset, length)

    def close(self) -> None:
        blocking.about_to_interpret()
        if not self._cache.engine.closed_because:
            with self._cache.mutex:
                if self._head:
                    self._cache.chunks.give_back(self._head)
                self._head = None


class Draft:
    """A key's next value. Until `commit` the key keeps its old one."""

    def __init__(
        self, cache: Namespace, folder: Folder, name: bytes, ttl_ms: int, writer: Writer
    ) -> None:
        cache.engine.require_open()
        self._cache, self._name, self._ttl_ms, self._writer = cache, name, ttl_ms, writer
        self._path = [each.name for each in folder.ancestry()][-2::-1]
        key_hash = cache.engine.hasher.hash(folder.space, name)
        self._head = Record(folder.space, key_hash, name, b"", 0, cache.expiry_ms(folder, ttl_ms))
        self._ids, self._new_ids = array("Q"), cache.chunks.new_ids()
        self._rest = bytearray()
        self._size_bytes = 0
        self._is_admitted: bool | None = None
        """Settled before the first chunk, so that a refused value costs no flash."""

    def write(self, data: bytes | memoryview) -> None:
        """After an error it can only be closed."""
        blocking.about_to_block()
        self._cache.engine.require_open()
        self._cache.chunks.refuse_too_large(self._size_bytes + len(data))
        self._size_bytes += len(data)
        self._rest += data
        while len(self._rest) > self._cache.chunk_bytes:
            self._spill()

    def commit(self, if_absent: bool = False) -> bool:
        """As `set`, or as `add`. It is then closed, whatever happens."""
        blocking.about_to_block()
        cache = self._cache
        try:
            cache.engine.require_open()
            if self._is_admitted is not None:
                self._spill()
            with cache.mutex:
                folder = cache.make_directories(self._path, self._writer)  # They may have gone.
                if if_absent and cache.exists(folder, self._name):
                    return False
                self._store(folder, cache.expiry_ms(folder, self._ttl_ms))
                return True
        finally:
            self.close()

    def close(self) -> None:
        blocking.about_to_block()
        ids, self._ids = self._ids, array("Q")
        if ids and not self._cache.engine.closed_because:
            self._cache.chunks.unpin(ids)

    def _spill(self) -> None:
        cache = self._cache
        if self._is_admitted is None:
            self._is_admitted = cache.engine.admits(self._head.key_hash, self._size_bytes)
        chunk = self._rest[: cache.chunk_bytes]
        del self._rest[: cache.chunk_bytes]
        if self._is_admitted:
            chunk_id = next(self._new_ids)
            try:
                cache.chunks.write(chunk_id, memoryview(chunk), self._head)
            except DeviceError:
                self._give_up_key()
                raise
            self._ids.append(chunk_id)

    def _store(self, folder: Folder, expires_ms: int) -> None:
        cache, name = self._cache, self._name
        if self._is_admitted is None:
            cache.set(folder, name, bytes(self._rest), expires_ms, b"", self._writer)
            return
        ids, self._ids = self._ids, array("Q")
        try:
            if self._is_admitted:
                cache.store_chunks(
                    folder, name, self._size_bytes, ids, expires_ms, b"", self._writer
                )
            else:
                cache.remove(folder, name)
        except DeviceError:
            self._give_up_key()
            raise
        cache.engine.counters.count_set(len(name) + self._size_bytes)

    def _give_up_key(self) -> None:
        """As a `set` does that the device fails."""
        with self._cache.mutex, suppress(DeviceError):
            if folder := self._cache.directory_at(self._path):
                self._cache.remove(folder, self._name)
