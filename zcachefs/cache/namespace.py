"""An open cache as the fronts see it: names in directories, whole or as open files.

Safe to share between threads. Every method may be called under `offload.call`. Mistakes that
POSIX has a name for (EEXIST, ENOTEMPTY and so on) raise a plain `OSError`.
"""

import errno
import os
from array import array
from collections.abc import Iterator
from contextlib import suppress
from heapq import merge
from operator import itemgetter

from zcachefs import blocking
from zcachefs.cache import exits
from zcachefs.cache.attributes import Attributes
from zcachefs.cache.directories import Folder, Hold
from zcachefs.cache.engine import Engine
from zcachefs.cache.files import Entry, OpenFile
from zcachefs.cache.pruning import Pruning
from zcachefs.cache.values import Values
from zcachefs.errors import DeviceError
from zcachefs.policies.records import CHUNKED, MAX_NAME_BYTES, Record
from zcachefs.policies.region.manifests import ids_of, value_bytes

__all__ = ["MAX_NAME_BYTES", "Namespace", "is_file_name"]


def is_file_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


def _failure(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Namespace(Values):
    def __init__(self, engine: Engine, *, read_only: bool = False) -> None:
        super().__init__(engine)
        self._read_only = read_only
        self._tree = engine.tree
        self.eviction_listeners = engine.eviction_listeners
        self.pruning = Pruning(engine, self._keys, self._files, self._discard_directory)
        self.is_dropped = False
        """By its program, so that it is being closed."""
        exits.watch(self)

    # Files

    def stat(self, folder: Folder, name: bytes) -> Entry | None:
        self.engine.require_open()
        if file := self._files.named(folder.space, name):
            return file.entry
        head = self._keys.head(folder.space, name, use=False)
        return self._entry(head) if head else None

    def entries(self, folder: Folder, start: int = 0) -> Iterator[tuple[int, bytes, Entry]]:
        """The files in a directory, lazily, by rising position (64 bits) from `start` on.

        A name keeps its position, so a listing can be taken up again whatever has changed. Keys
        that are no file names, or that a subdirectory's name hides, are left out.
        """
        self.engine.require_open()
        space, key_hash = folder.space, self.engine.hasher.hash
        opened = [name for its_space, name in list(self._files.by_name) if its_space == space]
        unstored = sorted((key_hash(space, name), name, None) for name in opened)
        stored = ((head.key_hash, head.name, head) for head in self._keys.heads(space, start))
        for position, name, head in merge(stored, unstored, key=itemgetter(0)):
            if position < start or not is_file_name(name) or name in folder.children:
                continue
            settled = head and not self._files.named(folder.space, name)
            if entry := self._entry(head) if head and settled else self.stat(folder, name):
                start = position + 1
                yield position, name, entry

    def open(self, folder: Folder, name: bytes, use: bool = True) -> OpenFile | None:
        """Pin a file until `release`. With `use`, finding it counts as a hit."""
        self.engine.require_open()
        # Read before taking the mutex, so that opens wait for the device side by side.
        changes, started_ns = self.engine.sequence.last, self.read_latency.start()
        self._tree.use(folder)
        head = None
        if not self._files.named(folder.space, name):
            head = self._keys.head(folder.space, name, use=use)
        elif use:
            self._keys.note_hit(folder.space, name)
        with self.mutex:
            if (file := self._files.named(folder.space, name)) and file.refused:
                file = None
            elif file:
                file.holders += 1
            else:
                if head is None or changes != self.engine.sequence.last:
                    head = self._keys.head(folder.space, name, use=False)
                file = self._open_head(folder, head) if head else None
        if use:
            self._counters.hits += file is not None
            self.read_latency.stop(started_ns)
        return file

    def reopen(self, file: OpenFile) -> bool:
        """Add a holder to an open file, whether or not it has a name. False if it was closed."""
        with self.mutex:
            if file.holders:
                file.holders += 1
            return file.holders > 0

    def create(self, folder: Folder, name: bytes, attributes: Attributes) -> OpenFile:
        """Open a new, empty file in place of any old one. It is stored at `commit` or `release`."""
        with self.mutex:
            self._check_new_name(folder, name)
            self._keys.remove(folder.space, name)
            self._files.detach(folder.space, name)
            attributes = attributes._replace(
                ttl_ms=attributes.ttl_ms or self.default_ttl_ms(folder)
            )
            file = OpenFile(self._files, folder, name, Entry(0, attributes, 0, 0), array("Q"))
            self._files.by_name[folder.space, name] = file
            return file

    def rename(self, folder: Folder, name: bytes, new_folder: Folder, new_name: bytes) -> None:
        """As rename(2), for a file or a directory. No chunk is rewritten."""
        blocking.about_to_block()
        with self.mutex:
            if child := folder.children.get(name):
                self._rename_directory(child, new_folder, new_name)
                return
            file = self._files.named(folder.space, name)
            if not (file and self.reopen(file)):
                file = self.open(folder, name, use=False)
            if file is None:
                raise _failure(errno.ENOENT)
            try:
                if (folder, name) != (new_folder, new_name):
                    self._rename_file(file, folder, new_folder, new_name)
            finally:
                file.release()

    # Directories

    def make_directory(self, parent: Folder, name: bytes, attributes: Attributes) -> Folder:
        """A key of the same name is not looked for: the directory hides it."""
        self._tree.use(parent)
        self.pruning.make_room()
        with self.mutex:
            self._check_new_name(parent, name, errno.EEXIST)
            self._lease_directory_id()
            with self.engine.lock:
                return self._tree.make(parent, name, attributes)

    def hold_directory(self, folder: Folder) -> Hold:
        return self._tree.hold(folder)

    def update_directory(self, folder: Folder, attributes: Attributes) -> None:
        self.engine.wait_for_journal()
        with self.mutex, self.engine.lock:
            folder.attributes = attributes
            self._tree.update(folder)

    def touch_directory(self, folder: Folder, mtime_ns: int) -> None:
        """Not journalled, since it happens for every file: a crash may set it back."""
        folder.attributes = folder.attributes._replace(mtime_ns=mtime_ns)

    def remove_directory(self, folder: Folder) -> None:
        """It must show no entries; keys that it hides go with it."""
        blocking.about_to_block()
        if any(
            self.entries(folder)
        ):  # May take a pass over the device, so first without the mutex.
            raise _failure(errno.ENOTEMPTY)
        with self.mutex:
            if folder.parent is None:
                raise _failure(errno.ENOENT if folder.removed else errno.EBUSY)
            if folder.children or any(self.entries(folder)):
                raise _failure(errno.ENOTEMPTY)
            self._discard_directory(folder)

    def clear(self, folder: Folder) -> None:
        """Remove every key of a directory, durably. Its subdirectories stay."""
        blocking.about_to_block()
        with self.mutex:
            self._lease_directory_id()
            self._free_chunks_in(folder)
            with self.engine.lock:
                space = folder.space
                self._tree.renew_space(folder)
                self._drop_space(space)
            self._tell(folder, None)
        self.engine.scheduler.commit_journal()

    # The whole cache

    def note(self, name: bytes) -> bytes:
        return self.engine.notes.by_name.get(name, b"")

    def write_note(self, name: bytes, note: bytes) -> None:
        """Durably, with every removal before it."""
        blocking.about_to_block()
        self.engine.require_open()
        with self.engine.lock:
            self.engine.notes.write(name, note)
        self.engine.scheduler.commit_journal()

    def sync(self) -> None:
        """A barrier. It does not commit open files."""
        self.engine.scheduler.sync()

    def close(self) -> None:
        """Commit what is open, stop cleanly and unlock the device. Harmless to repeat."""
        if self._read_only:
            self.engine.abandon("is closed")
        try:
            if not self.engine.closed_because:
                self._stop()
        finally:
            exits.forget(self)
            self.threads.close()

    def _stop(self) -> None:
        with self.mutex:
            try:
                for file in list(self._files.by_name.values()):
                    file.commit()
            finally:
                self.engine.close()

    def _entry(self, head: Record) -> Entry:
        attributes = Attributes.decode(head.meta, self.engine.sequence.time_ns(head.version))
        return Entry(value_bytes(head), attributes, head.expires_ms, head.version)

    def _open_head(self, folder: Folder, head: Record) -> OpenFile | None:
        with suppress(DeviceError):  # Reading must work even when nothing can be written.
            self._files.make_room()
        ids = ids_of(head)
        if ids and not self._keys.chunks.pin(ids):
            return None
        file = OpenFile(self._files, folder, head.name, self._entry(head), ids)
        if head.value and not head.flags & CHUNKED:
            file.keep_buffer(0, bytearray(head.value))
        self._files.detach(folder.space, head.name)
        self._files.by_name[folder.space, head.name] = file
        return file

    def _check_new_name(
        self, folder: Folder, name: bytes, if_directory: int = errno.EISDIR
    ) -> None:
        self.engine.wait_for_journal()
        if len(name) > MAX_NAME_BYTES:
            raise _failure(errno.ENAMETOOLONG)
        if folder.removed:
            raise _failure(errno.ENOENT)
        if name in folder.children:
            raise _failure(if_directory)
        self._tree.use(folder)

    def _rename_file(
        self, file: OpenFile, folder: Folder, new_folder: Folder, new_name: bytes
    ) -> None:
        self._check_new_name(new_folder, new_name)
        self._keys.note_rename(folder.space, file.name, new_folder.space, new_name)
        if file.version:
            file.store(new_folder, new_name, file.attributes, file.expires_ms)
        else:
            self._keys.remove(new_folder.space, new_name)
        name, by_name = file.name, self._files.by_name
        self._files.detach(new_folder.space, new_name)
        by_name[new_folder.space, new_name] = by_name.pop((folder.space, name))
        file.folder, file.name = new_folder, new_name
        self._keys.remove(folder.space, name)

    def _rename_directory(self, folder: Folder, parent: Folder, name: bytes) -> None:
        target = parent.children.get(name)
        if target is folder:
            return
        if folder in parent.ancestry():
            raise _failure(errno.EINVAL)
        if target:
            self.remove_directory(target)
        elif self.stat(parent, name):
            raise _failure(errno.ENOTDIR)
        self._check_new_name(parent, name)
        with self.engine.lock:
            self._tree.move(folder, parent, name)

    def _lease_directory_id(self) -> None:
        if not self._tree.usable_ids:
            blocking.about_to_block()
            with self.engine.lock:
                count = self._tree.lease_ids()
            self.engine.scheduler.commit_journal()
            self._tree.usable_ids = count

    def _discard_directory(self, folder: Folder) -> None:
        """One with no subdirectories, and whatever keys it has. Needs the mutex."""
        self.engine.wait_for_journal()
        self._free_chunks_in(folder)
        with self.engine.lock:
            self._tree.remove(folder)
            self._drop_space(folder.space)

    def _free_chunks_in(self, folder: Folder) -> None:
        for head in self.engine.large.heads(folder.space):
            self._keys.chunks.disown(head)

    def _drop_space(self, space: int) -> None:
        for store in self.engine.stores:
            store.drop_space(space)
        for its_space, name in list(self._files.by_name):
            if its_space == space:
                self._files.detach(space, name)
