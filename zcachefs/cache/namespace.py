"""An open cache as the fronts see it: names in directories, whole or as open files.

Safe to share between threads. Every method may be called under `offload.call`. Mistakes that
POSIX has a name for (EEXIST, ENOTEMPTY and so on) raise a plain `OSError`.
"""

import errno
import stat
from collections.abc import Iterable, Iterator

from zcachefs.cache import exits, listing, xattrs
from zcachefs.cache.attributes import Attributes, Entry
from zcachefs.cache.directories import Folder, Hold
from zcachefs.cache.engine import Engine
from zcachefs.cache.files import OpenFile
from zcachefs.cache.listing import Listed, is_file_name
from zcachefs.cache.naming import Naming, Place
from zcachefs.cache.pruning import Pruning
from zcachefs.cache.values import Values
from zcachefs.concurrency import blocking
from zcachefs.errors import posix_error
from zcachefs.limits import MAX_NAME_BYTES
from zcachefs.policies.catalog import END_OF_LISTING
from zcachefs.policies.region.manifests import name_of
from zcachefs.syscalls import read_queues

__all__ = ["END_OF_LISTING", "MAX_NAME_BYTES", "Listed", "Namespace", "Place", "is_file_name"]

_BATCH = 16


class Namespace(Values):
    def __init__(self, engine: Engine, *, read_only: bool = False) -> None:
        super().__init__(engine)
        self._read_only = read_only
        self._tree = engine.tree
        self._naming = Naming(self._files)
        self.eviction_listeners = engine.eviction_listeners
        self.pruning = Pruning(self._files, self._discard_directory)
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

    def list_from(self, folder: Folder, start: int, count: int) -> tuple[list[Listed], int]:
        """The files among a directory's next `count` keys, and the position at which to go on.

        A name keeps its position, so a listing can be taken up again whatever has changed. Keys
        that are no file names, or that a subdirectory's name hides, are left out.
        """
        self.engine.require_open()
        return listing.batch(self._files, folder, start, count)

    def keys_from(
        self, folder: Folder, start: int, count: int
    ) -> tuple[list[tuple[bytes, Entry]], int]:
        """As `list_from`, for all that `get` would find."""
        self.engine.require_open()
        records, end = self.engine.keys.records(folder.space, start, count)
        heads = ((record.name, self._keys.resolve(record, False)) for record in records)
        found = ((name, head) for name, head in heads if head and (head.space or head.meta))
        return [(name, self._keys.entry_of(head)) for name, head in found], end

    def entries(self, folder: Folder) -> Iterator[Listed]:
        """All that `list_from` gives, lazily."""
        start = 0
        while start < END_OF_LISTING:
            found, start = self.list_from(folder, start, _BATCH)
            yield from found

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
                file.update(expires_ms, **changes)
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

    def directory_at(self, path: Iterable[bytes]) -> Folder | None:
        folder = self.root
        for name in path:
            if (child := folder.children.get(name)) is None:
                return None
            folder = child
        self._tree.use(folder)
        return folder

    def make_directories(self, path: Iterable[bytes]) -> Folder:
        """As `mkdir -p`, for a front other than the mount."""
        self.engine.require_open()
        blocking.about_to_block()
        folder = self.root
        with self.mutex:
            for name in path:
                if name not in folder.children:
                    attributes = Attributes.default(stat.S_IFDIR | 0o755, self.engine.wall_ns())
                    self.make_directory(folder, name, attributes)
                    self._tell(folder, name)
                folder = folder.children[name]
            self._tree.use(folder)
        return folder

    def hold_directory(self, folder: Folder) -> Hold:
        return self._tree.hold(folder)

    def update_directory(self, folder: Folder, **changes: int) -> None:
        """As `OpenFile.update`."""
        self.engine.wait_for_journal()
        with self.mutex, self.engine.lock:
            folder.attributes = folder.attributes.replace(ctime_ns=self.engine.wall_ns(), **changes)
            self._tree.update(folder)

    def set_directory_xattr(self, folder: Folder, name: bytes, value: bytes | None) -> None:
        """None removes it."""
        self._tree.use(folder)
        self.pruning.make_room()
        with self.mutex:
            packed = xattrs.changed(folder.xattrs, name, value)
            self.update_directory(folder)
            with self.engine.lock:
                self._tree.set_xattrs(folder, packed)

    def touch_directory(self, folder: Folder) -> None:
        """Not journalled, since it happens for every file: a crash may set its times back."""
        now_ns = self.engine.wall_ns()
        folder.attributes = folder.attributes.replace(mtime_ns=now_ns, ctime_ns=now_ns)

    def remove_directory(self, folder: Folder) -> None:
        """It must show no entries; keys that it hides go with it."""
        blocking.about_to_block()
        if any(self.entries(folder)):  # It may take long, so first without the mutex.
            raise posix_error(errno.ENOTEMPTY)
        with self.mutex:
            if folder.parent is None:
                raise posix_error(errno.ENOENT if folder.removed else errno.EBUSY)
            if folder.children or any(self.entries(folder)):
                raise posix_error(errno.ENOTEMPTY)
            self._discard_directory(folder, evicts=False)

    def clear(self, *folders: Folder, ordered: bool = False) -> None:
        """Remove every key of each, durably. Their subdirectories stay.

        From then on their spaces are `ordered`, or not: see `records.ORDERED`.
        """
        blocking.about_to_block()
        with self.mutex:
            for folder in folders:
                self.engine.wait_for_journal()
                self._lease_directory_id()
                self._keys.free_parts_in(folder.space, evicts=False)
                with self.engine.lock:
                    space = folder.space
                    self._tree.renew_space(folder, ordered)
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
            read_queues.close_spares()

    def _stop(self) -> None:
        with self.mutex:
            try:
                for file in list(self._files.by_home.values()):
                    file.keep()
            finally:
                self.engine.close()

    def _check_new_name(
        self, folder: Folder, name: bytes, if_directory: int = errno.EISDIR
    ) -> None:
        self.engine.wait_for_journal()
        if len(name) > MAX_NAME_BYTES:
            raise posix_error(errno.ENAMETOOLONG)
        if folder.removed:
            raise posix_error(errno.ENOENT)
        if name in folder.children:
            raise posix_error(if_directory)
        self._tree.use(folder)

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

    def _lease_directory_id(self) -> None:
        if not self._tree.usable_ids:
            blocking.about_to_block()
            with self.engine.lock:
                count = self._tree.lease_ids()
            self.engine.scheduler.commit_journal()
            self._tree.usable_ids = count

    def _discard_directory(self, folder: Folder, evicts: bool = True) -> None:
        """One with no subdirectories, and whatever keys it has. Needs the mutex."""
        self.engine.wait_for_journal()
        self._keys.free_parts_in(folder.space, evicts=evicts)
        with self.engine.lock:
            self._tree.remove(folder)
            self._drop_space(folder.space)

    def _drop_space(self, space: int) -> None:
        for store in self.engine.stores:
            store.drop_space(space)
        for name in self._files.names_in(space):
            self._files.detach(space, name)
