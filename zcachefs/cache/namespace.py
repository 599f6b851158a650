"""An open cache as the fronts see it: names in directories, whole or as open files.

It is one object in three parts, each of which builds on the one before: `Values`, `Folders`, and
here the calls on files and on the whole cache.

Safe to share between threads. Every method may be called under `offload.call`. Mistakes that
POSIX has a name for (EEXIST, ENOTEMPTY and so on) raise a plain `OSError`.
"""

import errno
import os

from zcachefs.cache import exits
from zcachefs.cache.attributes import Attributes, Entry
from zcachefs.cache.directories import Folder
from zcachefs.cache.engine import Engine
from zcachefs.cache.files import OpenFile
from zcachefs.cache.folders import Folders
from zcachefs.cache.listing import Listed, is_file_name
from zcachefs.cache.naming import Naming, Place
from zcachefs.concurrency import blocking
from zcachefs.errors import AccessError, posix_error
from zcachefs.policies.catalog import END_OF_LISTING
from zcachefs.policies.region.manifests import name_of
from zcachefs.syscalls import read_queues

__all__ = ["END_OF_LISTING", "Listed", "Namespace", "Place", "is_file_name"]


class Namespace(Folders):
    def __init__(self, engine: Engine, *, read_only: bool = False) -> None:
        super().__init__(engine)
        self._read_only = read_only
        self._naming = Naming(self._files)
        self.eviction_listeners = engine.eviction_listeners
        self.owners = {0, os.geteuid(), engine.storage.device.owner_uid}
        """The users who can read the device itself, and so may do anything through any front."""
        self.is_dropped = False
        """By its program, so that it is being closed."""
        exits.watch(self)

    @property
    def changes(self) -> int:
        """Grows whenever a file may have been stored, removed or evicted."""
        return self.engine.sequence.last + self.engine.departures

    async def catch_up(self) -> None:
        """Returns once no front can show what the changes so far have replaced."""
        for listener in self.change_listeners:
            await listener.catch_up()

    # Files

    def stat(self, folder: Folder, name: bytes) -> Entry | None:
        self.engine.require_open()
        return self._files.stat(folder.space, name)

    def place_of(self, inode: int) -> Place:
        """Where `stat` and `open` find a file with an `Entry.inode`, whatever its names are."""
        return self._files.inodes, name_of(inode)

    def is_name_of(self, file: OpenFile, folder: Folder, name: bytes) -> bool:
        if inode := file.inode:
            return inode == self._keys.inode_at(folder.space, name)
        return file.folder is folder and file.name == name

    def open(self, folder: Folder, name: bytes, use: bool = True) -> OpenFile | None:
        """Pin a file until `release`. With `use`, finding it counts as a hit."""
        self.engine.require_open()
        started_ns = self.read_latency.start()
        self._tree.use(folder)
        file = self._files.open(folder, name, use)
        if use:
            self._counters.hits += file is not None
            self.read_latency.stop(started_ns)
        return file

    def reopen(self, file: OpenFile, use: bool = False) -> bool:
        """As `open`, whether or not the file still has a name. False if it was closed."""
        with self.mutex:
            if not file.holders:
                return False
            file.holders += 1
            if use and file.folder:
                self._keys.note_hit(file.folder.space, file.name)
            self._counters.hits += use
            return True

    def create(
        self, folder: Folder, name: bytes, attributes: Attributes, exclusive: bool = False
    ) -> OpenFile:
        """Open a new, empty file in place of any old one. It is stored at `commit` or `release`."""
        with self.mutex:
            self._check_new_name(folder, name)
            if exclusive and self.exists(folder, name):  # Another front has just made it.
                raise posix_error(errno.EEXIST)
            ttl_ms = attributes.ttl_ms or self.default_ttl_ms(folder)
            return self._files.create(folder, name, attributes.replace(ttl_ms=ttl_ms))

    def amend(self, folder: Folder, name: bytes, expires_ms: int, **changes: int) -> int:
        """As `OpenFile.update`, by name. Returns the new version, or 0 for a miss."""
        blocking.about_to_block()
        with self.mutex:
            if (file := self._files.open(folder, name)) is None:
                return 0
            try:
                file.update(expires_ms, is_open=file.attributes.is_open, **changes)
            finally:
                file.release()
            self._tell(folder, name)
            return file.version

    def link(self, file: OpenFile, folder: Folder, name: bytes) -> None:
        blocking.about_to_block()
        with self.mutex:
            self._check_new_name(folder, name, errno.EEXIST)
            self._naming.link(file, folder, name)

    def remove_file(self, folder: Folder, name: bytes) -> None:
        """As unlink(2), which also changes the ctime of a file that has other names."""
        with self.mutex:
            if self._keys.inode_at(folder.space, name):
                blocking.about_to_block()
            self._naming.unlink(folder, name)
        self._counters.deletes += 1

    def rename(self, folder: Folder, name: bytes, new_folder: Folder, new_name: bytes) -> None:
        """As rename(2), for a file or a directory."""
        blocking.about_to_block()
        with self.mutex:
            if child := folder.children.get(name):
                self._rename_directory(child, new_folder, new_name)
            else:
                self._check_new_name(new_folder, new_name)
                self._naming.rename((folder, name), (new_folder, new_name))

    def exchange(self, folder: Folder, name: bytes, other: Folder, other_name: bytes) -> None:
        """As rename(2) with RENAME_EXCHANGE, for any two files or directories."""
        blocking.about_to_block()
        with self.mutex:
            self.engine.wait_for_journal()
            first, second = folder.children.get(name), other.children.get(other_name)
            if first in [*other.ancestry()] or second in [*folder.ancestry()]:
                raise posix_error(errno.EINVAL)
            if first is second is not None:
                return
            if first and second:
                with self.engine.lock:
                    self._tree.exchange(first, second)
                self.update_directory(first)
                self.update_directory(second)
            elif first:
                self._naming.exchange((other, other_name), (folder, name))
            else:
                self._naming.exchange((folder, name), (other, other_name))

    # The whole cache

    def require_writable(self) -> None:
        """A front calls this before it changes a key or a directory for a client."""
        if self.engine.run.is_read_only:
            path = self.engine.storage.device.path
            raise AccessError(f"{path} is served with --read-only", errno.EROFS)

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
            read_queues.close_spares()

    def _stop(self) -> None:
        with self.mutex:
            try:
                for file in list(self._files.by_home.values()):
                    file.keep()
            finally:
                self.engine.close()

    def _rename_directory(self, folder: Folder, parent: Folder, name: bytes) -> None:
        target = parent.children.get(name)
        if target is folder:
            return
        if folder in parent.ancestry():
            raise posix_error(errno.EINVAL)
        if target:
            self.remove_directory(target)
        elif self.stat(parent, name):
            raise posix_error(errno.ENOTDIR)
        self._check_new_name(parent, name)
        with self.engine.lock:
            self._tree.move(folder, parent, name, self.engine.wall_ns())
