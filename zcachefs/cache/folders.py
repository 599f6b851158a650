"""The part of the `Namespace` that lists, makes, changes, empties and removes directories."""

import errno
from collections.abc import Iterable, Iterator

from zcachefs.cache import listing, xattrs
from zcachefs.cache.attributes import Attributes, Entry
from zcachefs.cache.directories import Folder, Hold
from zcachefs.cache.engine import Engine
from zcachefs.cache.listing import Listed
from zcachefs.cache.modes import Writer
from zcachefs.cache.pruning import Pruning
from zcachefs.cache.values import Values
from zcachefs.concurrency import blocking
from zcachefs.errors import posix_error
from zcachefs.limits import MAX_NAME_BYTES
from zcachefs.policies.catalog import END_OF_LISTING

_KEYS_A_BATCH = 16


class Folders(Values):
    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._tree = engine.tree
        self.pruning = Pruning(self._files, self._discard_directory)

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
            found, start = self.list_from(folder, start, _KEYS_A_BATCH)
            yield from found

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

    def make_directories(self, path: Iterable[bytes], writer: Writer) -> Folder:
        """As `mkdir -p`, for a front other than the mount."""
        self.engine.require_open()
        blocking.about_to_block()
        folder = self.root
        with self.mutex:
            for name in path:
                if name not in folder.children:
                    self.make_directory(folder, name, writer.directory(self.engine.wall_ns()))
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
            self._keys.floors.note_cleared(folders)
        self.engine.scheduler.commit_journal()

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
