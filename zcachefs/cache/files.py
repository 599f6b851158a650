"""Open files: values that are read and written in parts, and cannot be evicted meanwhile.

A file has one record, at its *home*: its name, or once it has had a second name, an inode. The
first change takes that record away, and `commit` stores the new one, so a crash in between leaves a
miss. A method that raises `WouldBlock` has left the file consistent, and can be repeated.
"""

import errno
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from zcachefs.cache import xattrs
from zcachefs.cache.attributes import Attributes, Entry
from zcachefs.cache.contents import Contents
from zcachefs.cache.directories import Folder
from zcachefs.errors import DeviceError
from zcachefs.policies.records import CHUNK_SPACE, CHUNKED, Record

if TYPE_CHECKING:
    from zcachefs.cache.open_files import OpenFiles

_UNKNOWN_SIZE_BYTES = 4096


class OpenFile:
    """One for each open file, shared by all who have it open. Made by `OpenFiles`."""

    def __init__(
        self,
        table: "OpenFiles",
        folder: Folder,
        name: bytes,
        entry: Entry,
        ids: "array[int]",
        value: bytes = b"",
    ) -> None:
        self._table = table
        self._engine = table.engine
        self._keys = table.keys
        self._chunks = table.keys.chunks
        self._departures_at_open = table.engine.departures
        self._rewritten = not entry.version
        self.folder: Folder | None = folder
        """With `name`, its home. None once it is unlinked or replaced."""
        self.name = name
        self.attributes, self.expires_ms = entry.attributes, entry.expires_ms
        self.version = entry.version
        self.holders = 1
        self.refused = False
        """By admission: what is written to it is thrown away, and nobody may read it."""
        self.failure: int | None = None
        """The errno of a write that failed. Such a file is never stored again."""
        places = -(-entry.size_bytes // self._chunks.size_bytes)
        self._xattr_ids = ids[places:]
        """A manifest lists the chunk with the extended attributes, if any, after the contents."""
        del ids[places:]
        self._contents = Contents(self._chunks, table.budget, self._head(), entry.size_bytes, ids)
        if value:
            self._contents.keep_buffer(0, bytearray(value))
        table.attach(self, folder, name)

    @property
    def size_bytes(self) -> int:
        return self._contents.size_bytes

    @property
    def inode(self) -> int:
        is_shared = self.folder and self.folder.space == CHUNK_SPACE
        return self._keys.hasher.hash(CHUNK_SPACE, self.name) if is_shared else 0

    @property
    def links(self) -> int:
        inode = self.inode
        return self._engine.large.index.names.count(inode) if inode else int(bool(self.folder))

    @property
    def entry(self) -> Entry:
        return Entry(
            self.size_bytes, self.attributes, self.expires_ms, self.version, self.links, self.inode
        )

    # Contents

    def read(self, offset: int, length: int) -> bytes:
        """Takes no lock. Raises `DeviceError` only if the device has damaged a chunk."""
        return self._contents.read(offset, length)

    def in_memory(self, most_bytes: int) -> bytes | None:
        """All of them, if they are so short and need no read."""
        contents = self._contents
        is_at_hand = contents.size_bytes <= most_bytes and contents.fits_a_record
        return contents.read(0, most_bytes) if is_at_hand else None

    def write(self, offset: int, data: bytes | memoryview) -> None:
        """Sets the modification time too. If it fails, the file will be absent once committed."""
        with self._keys.mutex, self._failing_as_a_whole():
            self._chunks.refuse_too_large(offset + len(data))
            self._begin_change()
            self._engine.wait_for_room()
            if self.refused:
                self._contents.size_bytes = max(self.size_bytes, offset + len(data))
            else:
                self._contents.write(offset, data)
            self._engine.counters.user_bytes_written += len(data)

    def truncate(self, size_bytes: int) -> None:
        self._chunks.refuse_too_large(size_bytes)
        with self._keys.mutex, self._failing_as_a_whole():
            self._begin_change()
            self._contents.truncate(size_bytes)
            if not size_bytes:
                self.failure = None

    def seek_admission(self) -> None:
        """For an empty file whose only holder cannot read it. Any other file is admitted."""
        with self._keys.mutex:
            is_private = self.folder and self.holders == 1 and not self.inode
            if self._engine.admission and is_private and not self.version:
                key_hash = self._contents.head.key_hash
                self.refused = not self._engine.admits(key_hash, _UNKNOWN_SIZE_BYTES)

    def commit(self) -> None:
        """Store the changes, so that other fronts see them and the next barrier covers them.

        If that fails, or a write has, the file loses its names.
        """
        with self._keys.mutex:
            try:
                if not self.version and self.folder and not self.failure:
                    with self._failing_as_a_whole():
                        self._store(self.folder, self.name, self.attributes, self.expires_ms)
            finally:
                if self.failure and self.folder:
                    self._table.remove(self.folder.space, self.name)

    def keep(self) -> None:
        """As `commit`. Only chunks are pinned, so a record that was evicted is stored again."""
        with self._keys.mutex:
            if self.version and self.folder and not self._is_stored(self.folder):
                self.version = 0
                self._contents.head = self._head()
            if self.failure or not self.version:
                self.commit()

    def release(self) -> None:
        """Let go. The last holder commits; if that raises `DeviceError`, the file is gone."""
        with self._keys.mutex:
            if self.holders > 1:
                self.holders -= 1
                return
            try:
                self.keep()
            except DeviceError:
                self._finish()
                raise
            self._finish()

    # Attributes. A change is stored at once, unless others await a commit, and sets the ctime.

    def update(self, expires_ms: int | None = None, **changes: int) -> None:
        with self._keys.mutex:
            attributes = self.attributes.replace(ctime_ns=self._engine.wall_ns(), **changes)
            expires_ms = self.expires_ms if expires_ms is None else expires_ms
            if self.version and self.folder:
                self._store(self.folder, self.name, attributes, expires_ms)
            self.attributes, self.expires_ms = attributes, expires_ms

    def renumber(self) -> None:
        self.update(number=self._engine.sequence.take())

    def xattrs(self) -> dict[bytes, bytes]:
        with self._keys.mutex:
            return xattrs.decode(self._packed_xattrs())

    def set_xattr(self, name: bytes, value: bytes | None) -> None:
        """None removes it."""
        with self._keys.mutex:
            packed = xattrs.changed(self._packed_xattrs(), name, value)
            old = self._xattr_ids
            new = self._xattr_ids = self._keys.write_chunks(packed, self._contents.head)
            try:
                self.update()
            except BaseException:
                old, self._xattr_ids = new, old
                raise
            finally:
                self._chunks.unpin(old)

    # Its home. These need the mutex.

    def secure(self) -> None:
        """Before its record is overwritten, if it is to `move` afterwards."""
        self._contents.borrow()

    def move(self, folder: Folder, name: bytes) -> None:
        """Take the place of whatever is there. The caller sees to the key that it leaves."""
        attributes = self.attributes.replace(ctime_ns=self._engine.wall_ns())
        if self.version:
            self._store(folder, name, attributes, self.expires_ms)
        else:
            self._vacate(folder, name)
        left = self.folder and (self.folder.space, self.name)
        self._table.attach(self, folder, name)
        self.folder, self.name, self.attributes = folder, name, attributes
        self._contents.head = self._head()
        if left:
            del self._table.by_home[left]

    def lose_home(self) -> None:
        self.folder = None
        if self.holders:
            self._contents.head = self._head()

    def _store(self, folder: Folder, name: bytes, attributes: Attributes, expires_ms: int) -> None:
        if self.refused:
            return
        expires_ms = self._expiry(attributes, expires_ms)
        self._contents.borrow()
        if folder.space != CHUNK_SPACE and not self._xattr_ids and self._contents.fits_a_record:
            value, flags = self.read(0, self.size_bytes), 0
        else:
            ids = self._contents.as_chunks() + self._xattr_ids
            value, flags = self._chunks.manifest(self.size_bytes, ids), CHUNKED
        record = self._keys.record(
            folder.space, name, value, expires_ms, attributes.encode(), flags
        )
        self._keys.replace(folder, record)
        if self._rewritten:
            self._engine.counters.count_set(len(name))
        self.version, self.expires_ms, self._rewritten = record.version, expires_ms, False
        self._contents.head = self._head()

    def _expiry(self, attributes: Attributes, expires_ms: int) -> int:
        """New contents restart the TTL."""
        if self._rewritten and attributes.ttl_ms:
            return self._engine.clock.now_ms() + attributes.ttl_ms
        return expires_ms

    def _head(self) -> Record:
        """As `Contents.head`. A file with no home passes for one in the root directory."""
        expires_ms = self._expiry(self.attributes, self.expires_ms)
        space = (self.folder or self._engine.tree.root).space
        head = self._keys.record(space, self.name, b"", expires_ms)
        head.version = self.version if self.folder else 0
        return head

    def _vacate(self, folder: Folder, name: bytes) -> None:
        """An inode is left blank, so that its links outlast the change."""
        if folder.space == CHUNK_SPACE:
            self._keys.replace(
                folder, self._keys.record(CHUNK_SPACE, name, bytes(8), 0, b"", CHUNKED)
            )
        else:
            self._keys.remove(folder.space, name)

    def _begin_change(self) -> None:
        self._engine.require_open()
        if self.version and self.folder:
            self._vacate(self.folder, self.name)
        if not self._rewritten:
            self.version, self._rewritten = 0, True
            self._contents.head = self._head()
        now_ns = self._engine.wall_ns()
        self.attributes = self.attributes.replace(
            mtime_ns=now_ns, ctime_ns=now_ns, client_flags=0, token=0, state=0
        )

    @contextmanager
    def _failing_as_a_whole(self) -> Iterator[None]:
        try:
            yield
        except DeviceError as error:
            with suppress(DeviceError):
                self._begin_change()
            self.failure = error.errno or errno.EIO
            raise

    def _packed_xattrs(self) -> bytes:
        parts = [self._chunks.read(each) for each in self._xattr_ids]
        if None in parts:
            raise DeviceError(f"the attributes of {self.name!r} are damaged on the device")
        return b"".join(filter(None, parts))

    def _is_stored(self, folder: Folder) -> bool:
        if 0 < self.expires_ms <= self._engine.clock.now_ms():
            return True
        if self._engine.departures == self._departures_at_open:
            return True
        return self._keys.head(folder.space, self.name, False) is not None

    def _finish(self) -> None:
        """The chunks stay if the manifest does, and an inode if it has a name."""
        head, orphan = self._contents.head, self.inode if self.inode and not self.links else 0
        self.holders = 0
        if self.folder:
            self._table.detach(self.folder.space, self.name)
        if orphan:
            self._chunks.free([orphan])
        if ids := self._contents.take_from(0) + self._xattr_ids:
            self._chunks.unpin(ids, head if head.version else None)
