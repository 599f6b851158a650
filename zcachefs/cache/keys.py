"""Whole values by key: versions, expiry, hard links, and the chunks of large values."""

from array import array
from contextlib import suppress

from zcachefs.cache.attributes import Entry, new_entry
from zcachefs.cache.chunks import Chunks
from zcachefs.cache.directories import Folder
from zcachefs.cache.engine import Engine
from zcachefs.cache.modes import Floors
from zcachefs.concurrency import blocking
from zcachefs.concurrency.locks import Lock
from zcachefs.errors import DeviceError
from zcachefs.policies.records import CHUNK_SPACE, CHUNKED, Record, new_record
from zcachefs.policies.region.index import MAX_REGION_BYTES
from zcachefs.policies.region.manifests import ids_of, inode_of, name_of, value_bytes

_READ_ATTEMPTS = 4
_SMALL_BYTES = 2048
"""About the most that a small store takes."""
_CHUNKED = CHUNKED
"""Compiled, a C constant."""


class Keys:
    """Methods that change a key need the mutex; reading needs nothing."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._store = engine.keys
        self._clock = engine.clock
        self._names = engine.large.index.names
        self._moved = engine.tree.moved
        self.hasher = engine.hasher
        self.chunks = Chunks(engine)
        self.floors = Floors(engine)
        self.mutex = Lock(yields=True)

    def head(self, space: int, name: bytes, use: bool) -> Record | None:
        """The key's record, unless it is a miss: for a large value, its manifest.

        For a hard link it is the inode, which has no meta while the file is being changed.
        """
        return self._head(space, self.hasher.hash(space, name), name, use)

    def _head(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        record = self._store.get(space, key_hash, name, use)
        if record is None or not (record.expires_ms or record.flags & _CHUNKED):
            return record
        record.key_hash = key_hash
        return self.resolve(record, use)

    def resolve(self, record: Record, use: bool) -> Record | None:
        """What `head` makes of a record that the store has under its key."""
        expired = self._clock.has_expired(record.expires_ms, record.version)
        if not (expired or record.flags & _CHUNKED):
            return record
        if inode := inode_of(record):
            found = self.head(CHUNK_SPACE, name_of(inode), use)
            if found or self._engine.large.index.holds(CHUNK_SPACE, inode):
                return found
        elif not expired and self._is_whole(record):
            return record
        if self._engine.scheduler.is_unchanged:
            return None  # It is not worth the checkpoint that a change would bring.
        if record.flags & _CHUNKED:
            blocking.about_to_interpret()
        with suppress(blocking.WouldBlock, DeviceError):  # It is optional, so it waits for nobody.
            self._clear_away(record, expired)
        return None

    def entry_of(self, head: Record) -> Entry:
        inode = 0 if head.space else head.key_hash
        size_bytes = value_bytes(head) if head.flags & _CHUNKED else len(head.value)
        links = self._names.count(inode) if inode else 1
        written_ns = self._engine.sequence.time_ns(head.version)
        return new_entry(head, size_bytes, written_ns, links, inode)

    def key(self, space: int, name: bytes) -> Record:
        """A record with no value, which saves hashing the name again."""
        return new_record(space, self.hasher.hash(space, name), name, b"", 0, b"", 0)

    def whole(self, key: Record, most_bytes: int) -> Record | None:
        """The key's record with its whole value, unless that is chunked and above `most_bytes`."""
        space, name = key.space, key.name
        for _ in range(_READ_ATTEMPTS):  # A writer may free the chunks as we read them.
            head = self._head(space, key.key_hash, name, True)
            if head is None or not head.flags & _CHUNKED:
                return head
            if not (head.space or head.meta):
                return None
            if value_bytes(head) > most_bytes:
                return head
            if (value := self.chunks.assemble(head)) is not None:
                return Record(space, 0, name, value, head.version, head.expires_ms, head.meta)
        return None

    def prefetch(self, keys: list[Record]) -> None:
        for key in keys:
            self._engine.large.prefetch(key.space, key.key_hash)

    def likely_bytes(self, key: Record) -> int:
        """Of its record, by the index alone; for a chunked value, more than any record has."""
        index = self._engine.large.index
        if index.is_chunked(key.space, key.key_hash):
            return MAX_REGION_BYTES
        place = index.locate(key.space, key.key_hash)
        return _SMALL_BYTES if place is None else place.size

    def inode_at(self, space: int, name: bytes) -> int:
        """0 unless that key is a hard link. Reads nothing."""
        return self._names.entry_count and self._names.inode_of(
            space, self.hasher.hash(space, name)
        )

    def record(
        self,
        space: int,
        name: bytes,
        value: bytes,
        expires_ms: int = 0,
        meta: bytes = b"",
        flags: int = 0,
    ) -> Record:
        """A file's, which may soon be replaced."""
        key_hash = self.hasher.hash(space, name)
        record = new_record(space, key_hash, name, value, expires_ms, meta, flags)
        record.provisional = True
        return record

    def link(self, folder: Folder, name: bytes, inode: int) -> None:
        found = self._chunked_head(CHUNK_SPACE, inode, name_of(inode))
        manifest = self.chunks.manifest(found.version if found else 0, [inode])
        self.replace(folder, self.record(folder.space, name, manifest, 0, b"", CHUNKED))

    def note_hit(self, space: int, name: bytes) -> None:
        """For a request that was answered without `head`."""
        self._engine.large.use(space, self.hasher.hash(space, name))

    def note_miss(self, space: int, name: bytes) -> None:
        self._engine.keys.note_miss(space, self.hasher.hash(space, name))

    def note_rename(self, space: int, name: bytes, new_space: int, new_name: bytes) -> None:
        """Before the value is stored under its new name."""
        hashes = self.hasher.hash(space, name), self.hasher.hash(new_space, new_name)
        self._engine.large.index.pass_on(space, *hashes)

    def write_chunks(self, value: bytes | memoryview, head: Record) -> "array[int]":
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

    def replace(self, folder: Folder, record: Record) -> None:
        """Store a record, and free the parts of the one it replaces, unless they are in use."""
        if self._moved:
            self._secure_path(folder)
        self.floors.make_way_for(folder, record)
        old = self._chunked_head(record.space, record.key_hash, record.name)
        parts = self._own_parts(old) if old else None
        self._engine.put(record)
        if parts:
            self.chunks.free(parts)

    def remove(self, space: int, name: bytes) -> None:
        key_hash = self.hasher.hash(space, name)
        old = self._chunked_head(space, key_hash, name)
        parts = self._own_parts(old) if old else None
        self._engine.remove(space, key_hash, name)
        if old:
            old.key_hash = key_hash
            self.chunks.disown(old)
            self.chunks.free(parts or ())

    def free_parts_in(self, space: int, *, evicts: bool) -> None:
        """Before the space is dropped. An eviction takes a file's other names along."""
        for head in self._engine.large.heads(space):
            parts = self._own_parts(head, evicts)
            with self._engine.lock:
                self._engine.large.remove(space, head.key_hash, head.name, 0)
                self.chunks.disown(head)
                self.chunks.free(parts)

    def _secure_path(self, folder: Folder) -> None:
        """Or a power cut could keep a new record, and show it where its directory was before."""
        blocking.about_to_interpret()
        if self._engine.tree.may_move_back(folder):
            self._engine.scheduler.commit_journal()
            self._moved.clear()

    def _chunked_head(self, space: int, key_hash: int, name: bytes) -> Record | None:
        if self._engine.large.index.is_chunked(space, key_hash):
            blocking.about_to_interpret()
            return self._engine.large.peek(space, key_hash, name)
        return None

    def _own_parts(self, head: Record, evicts: bool = False) -> "array[int]":
        """Those that go with a manifest. A file's last link takes the inode, and its chunks."""
        parts = ids_of(head)
        if inode := inode_of(head):
            if self._names.count(inode) > 1 and not evicts:
                return array("Q")
            if found := self._chunked_head(CHUNK_SPACE, inode, name_of(inode)):
                parts += ids_of(found)
        return parts

    def _is_whole(self, head: Record) -> bool:
        large = self._engine.large
        if not (head.space or head.meta):  # Only a crash leaves a blank inode that is not open.
            return head.key_hash in large.open_inodes
        return large.index.holds_chunks(ids_of(head))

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
