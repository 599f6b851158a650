"""Open files: values that are read and written in parts, and cannot be evicted meanwhile.

The first change removes the stored value, and `commit` stores the new one, so a crash in between
leaves a miss. A method that raises `WouldBlock` has left the file consistent, and can be repeated.
"""

from array import array
from typing import NamedTuple

from zcachefs.cache.attributes import Attributes
from zcachefs.cache.directories import Folder
from zcachefs.cache.engine import Engine
from zcachefs.cache.keys import Keys
from zcachefs.errors import DeviceError
from zcachefs.policies.records import CHUNKED, Record

_UNKNOWN_SIZE_BYTES = 4096


class Entry(NamedTuple):
    """What `stat` needs to know."""

    size_bytes: int
    attributes: Attributes
    expires_ms: int
    version: int
    """Changes with every commit, and is never reused; 0 while there are uncommitted changes."""


class OpenFiles:
    """The table of open files, and the budget that their buffers share. Guarded by the mutex."""

    def __init__(self, engine: Engine, keys: Keys) -> None:
        self.engine = engine
        self.keys = keys
        self.by_name: dict[tuple[int, bytes], OpenFile] = {}
        self.buffered: dict[tuple[OpenFile, int], int] = {}
        """The size of each buffer, the least recently written first."""
        self.buffered_bytes = 0

    def named(self, space: int, name: bytes) -> "OpenFile | None":
        """An open file that has expired is still there for its holders, but not by name."""
        file = self.by_name.get((space, name))
        if file and file.version and 0 < file.expires_ms <= self.engine.clock.now_ms():
            return None
        return file

    def make_room(self) -> None:
        while self.buffered_bytes > self.engine.file_ram_bytes:
            file, index = next(iter(self.buffered))
            file.spill(index)

    def detach(self, space: int, name: bytes) -> None:
        """Its name now means something else; whoever has it open keeps the old contents."""
        if file := self.by_name.pop((space, name), None):
            file.folder = None


class OpenFile:
    """One for each open name, shared by all who have it open. Made by the `Namespace`."""

    def __init__(
        self, table: OpenFiles, folder: Folder, name: bytes, entry: Entry, ids: "array[int]"
    ) -> None:
        self._table = table
        self._keys = table.keys
        self._chunks = table.keys.chunks
        self._ids = ids
        self._new_ids = self._chunks.new_ids()
        self._next_id = 0
        """Kept over a `WouldBlock`, so that repeating a write does not break up the run of ids."""
        self._departures_at_open = table.engine.departures
        self._buffers: dict[int, bytearray] = {}
        self._rewritten = not entry.version
        self.folder: Folder | None = folder
        """None once it is unlinked or replaced."""
        self.name = name
        self.size_bytes, self.attributes, self.expires_ms, self.version = entry
        self.holders = 1
        self.refused = False
        """By admission: what is written to it is thrown away, and nobody else can open it."""

    @property
    def entry(self) -> Entry:
        return Entry(self.size_bytes, self.attributes, self.expires_ms, self.version)

    def read(self, offset: int, length: int) -> bytes:
        """Takes no lock. Raises `DeviceError` only if the device has damaged a chunk."""
        end = min(offset + length, self.size_bytes)
        parts = []
        while offset < end:
            index, start = divmod(offset, self._chunks.size_bytes)
            size = min(end - offset, self._chunks.size_bytes - start)
            if size == self._chunks.size_bytes:  # Only a sequential reader asks for so much.
                self._chunks.read_ahead(self._ids, index)
            parts.append(self._chunk(index)[start : start + size].ljust(size, b"\0"))
            offset += size
        return b"".join(parts)

    def write(self, offset: int, data: bytes | memoryview) -> None:
        """Sets the modification time too."""
        chunk_bytes = self._chunks.size_bytes
        self._chunks.refuse_too_large(offset + len(data))
        with self._keys.mutex:
            self._begin_change()
            self._table.engine.wait_for_room()
            rest = memoryview(b"" if self.refused else data)
            if self.refused:
                self.size_bytes = max(self.size_bytes, offset + len(data))
            while rest:
                index, start = divmod(offset, chunk_bytes)
                part, rest = rest[: chunk_bytes - start], rest[chunk_bytes - start :]
                if len(part) == chunk_bytes:
                    self._store_chunk(index, part)
                else:
                    self._table.make_room()
                    buffer = self._buffer(index)
                    buffer += bytes(max(start - len(buffer), 0))
                    buffer[start : start + len(part)] = part
                    self.keep_buffer(index, buffer)
                offset += len(part)
                appended = offset > self.size_bytes
                self.size_bytes = max(self.size_bytes, offset)
                if appended and offset % chunk_bytes == 0 and index in self._buffers:
                    self.spill(index)  # Filled from start to end: it is unlikely to change again.
            self._table.engine.counters.user_bytes_written += len(data)

    def seek_admission(self) -> None:
        """For an empty file whose only holder cannot read it. Any other file is admitted."""
        engine, folder = self._table.engine, self.folder
        with self._keys.mutex:
            if engine.admission and folder and self.holders == 1 and not self.version:
                key_hash = self._keys.hasher.hash(folder.space, self.name)
                self.refused = not engine.admits(key_hash, _UNKNOWN_SIZE_BYTES)

    def truncate(self, size_bytes: int) -> None:
        self._chunks.refuse_too_large(size_bytes)
        with self._keys.mutex:
            self._begin_change()
            index, cut = divmod(size_bytes, self._chunks.size_bytes)
            if cut and size_bytes < self.size_bytes:
                self._table.make_room()
                self.keep_buffer(index, self._buffer(index)[:cut])
            self.size_bytes = size_bytes
            self._discard_from(index + bool(cut))

    def update(self, attributes: Attributes, expires_ms: int | None = None) -> None:
        """Change what `stat` shows. Stored at once, unless other changes await a commit."""
        with self._keys.mutex:
            if expires_ms is None:
                expires_ms = self.expires_ms
            if self.version:
                self.store(self.folder, self.name, attributes, expires_ms)
            self.attributes, self.expires_ms = attributes, expires_ms

    def commit(self) -> None:
        """Store the changes, so that other fronts see them and the next barrier covers them."""
        with self._keys.mutex:
            if not self.version:
                self.store(self.folder, self.name, self.attributes, self.expires_ms)

    def release(self) -> None:
        """Let go. The last holder commits; if that raises `DeviceError`, the file is gone."""
        with self._keys.mutex:
            if self.holders > 1:
                self.holders -= 1
                return
            try:
                # Only chunks can be pinned, so a record that was evicted is stored again.
                if self.version and self.folder and not self._is_stored(self.folder):
                    self.version = 0
                self.commit()
            except DeviceError:
                self._finish()
                raise
            self._finish()

    def store(
        self, folder: Folder | None, name: bytes, attributes: Attributes, expires_ms: int
    ) -> None:
        """Write the file's record under that name. Needs the mutex."""
        if folder is None or self.refused:
            return
        if self.size_bytes <= self._chunks.size_bytes and not any(self._ids):
            value, flags = self.read(0, self.size_bytes), 0
        else:
            for index in sorted(self._buffers):
                self.spill(index)
            self._grow_ids(-(-self.size_bytes // self._chunks.size_bytes))
            value, flags = self._chunks.manifest(self.size_bytes, self._ids), CHUNKED
        record = self._record(folder, name, attributes, expires_ms, value)
        record.flags = flags
        self._keys.replace(record)
        self.version, self.expires_ms = record.version, record.expires_ms
        if self._rewritten:
            self._table.engine.counters.sets += 1
            self._table.engine.counters.user_bytes_written += len(name)
        self._rewritten = False

    def keep_buffer(self, index: int, buffer: bytearray) -> None:
        table = self._table
        table.buffered_bytes += len(buffer) - table.buffered.pop((self, index), 0)
        table.buffered[self, index] = len(buffer)
        self._buffers[index] = buffer

    def spill(self, index: int) -> None:
        self._store_chunk(index, memoryview(bytes(self._buffers[index])))

    def _record(
        self, folder: Folder, name: bytes, attributes: Attributes, expires_ms: int, value: bytes
    ) -> Record:
        if self._rewritten and attributes.ttl_ms:
            expires_ms = self._table.engine.clock.now_ms() + attributes.ttl_ms
        key_hash = self._keys.hasher.hash(folder.space, name)
        record = Record(folder.space, key_hash, name, value, 0, expires_ms, attributes.encode())
        record.provisional = True
        return record

    def _head(self) -> Record:
        """Its record as things stand, without the value. One with no name passes for the root's."""
        folder = self.folder or self._table.engine.tree.root
        return self._record(folder, self.name, self.attributes, self.expires_ms, b"")

    def _begin_change(self) -> None:
        self._table.engine.require_open()
        if self.version and self.folder:
            self._keys.remove(self.folder.space, self.name)
        self.version = 0
        self._rewritten = True
        now_ns = self._table.engine.wall_ns()
        self.attributes = self.attributes._replace(mtime_ns=now_ns, client_flags=0)

    def _is_stored(self, folder: Folder) -> bool:
        if 0 < self.expires_ms <= self._table.engine.clock.now_ms():
            return True
        if self._table.engine.departures == self._departures_at_open:
            return True
        return self._keys.head(folder.space, self.name, use=False) is not None

    def _chunk(self, index: int) -> bytes | bytearray:
        """A writer sets a chunk's new id before it drops the buffer or frees the old chunk."""
        failed_id = None
        while (buffer := self._buffers.get(index)) is None:
            chunk_id = sum(self._ids[index : index + 1])
            if chunk_id == failed_id:
                raise DeviceError(f"a part of {self.name!r} is damaged on the device")
            if (data := self._chunks.read(chunk_id)) is not None:
                return data
            failed_id = chunk_id
        return buffer

    def _buffer(self, index: int) -> bytearray:
        data = self._chunk(index)
        return data if isinstance(data, bytearray) else bytearray(data)

    def _store_chunk(self, index: int, data: memoryview) -> None:
        chunk_id = self._next_id = self._next_id or next(self._new_ids)
        self._chunks.write(chunk_id, data, self._head())
        self._next_id = 0
        self._grow_ids(index + 1)
        old_id, self._ids[index] = self._ids[index], chunk_id
        self._drop_buffer(index)
        if old_id:
            self._chunks.unpin([old_id])

    def _grow_ids(self, count: int) -> None:
        self._ids.frombytes(bytes(8 * max(count - len(self._ids), 0)))

    def _drop_buffer(self, index: int) -> None:
        if self._buffers.pop(index, None) is not None:
            self._table.buffered_bytes -= self._table.buffered.pop((self, index))

    def _discard_from(self, first: int, *, stored: bool = False) -> None:
        """Unless they are `stored` under its name, the chunks are freed."""
        for index in [index for index in self._buffers if index >= first]:
            self._drop_buffer(index)
        if ids := self._ids[first:]:
            del self._ids[first:]
            self._chunks.unpin(ids, self._head() if stored else None)

    def _finish(self) -> None:
        self.holders = 0
        self._discard_from(0, stored=bool(self.folder and self.version))
        if self.folder:
            self._table.detach(self.folder.space, self.name)
