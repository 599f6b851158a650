"""Giving files and directories their names, and taking them away. No contents are rewritten.

Each method needs the mutex and a thread that may wait, since it takes several steps. A crash
between two leaves every name with a file that it had, or was about to have, or with none.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from zcachefs.cache.directories import Folder
from zcachefs.cache.files import OpenFile
from zcachefs.cache.open_files import OpenFiles
from zcachefs.errors import DeviceError, posix_error
from zcachefs.policies.region.manifests import INODE_BIT, name_of

MOST_LINKS = 65_000

Place = tuple[Folder, bytes]


class Naming:
    def __init__(self, files: OpenFiles) -> None:
        self._files = files
        self._keys = files.keys
        self._engine = files.engine

    def link(self, file: OpenFile, folder: Folder, name: bytes) -> None:
        if self._files.stat(folder.space, name):
            raise posix_error(errno.EEXIST)
        if file.folder is None or file.refused or not file.links:
            raise posix_error(errno.ENOENT)
        if file.links >= MOST_LINKS:
            raise posix_error(errno.EMLINK)
        if not file.inode:
            first = file.folder, file.name
            file.move(self._files.inodes, name_of(INODE_BIT | self._engine.sequence.take()))
            with self._or_removing(first):
                self._keys.link(*first, file.inode)
        self._give(file, folder, name)

    def unlink(self, folder: Folder, name: bytes) -> None:
        with self._losing(folder, name):
            self._files.remove(folder.space, name)

    def rename(self, old: Place, new: Place) -> None:
        with self._opened(*old) as file:
            is_same = file.inode and file.inode == self._keys.inode_at(new[0].space, new[1])
            if old != new and not is_same:
                self._keys.note_rename(old[0].space, old[1], new[0].space, new[1])
                with self._losing(*new):
                    self._give(file, *new)
                self._files.remove(old[0].space, old[1])

    def exchange(self, one: Place, other: Place) -> None:
        """Of two files, or of a file and, second, a directory."""
        with self._opened(*one) as first:
            if child := other[0].children.get(other[1]):
                self._give(first, *other)
                with self._engine.lock:
                    self._engine.tree.move(child, *one, self._engine.wall_ns())
                self._files.remove(one[0].space, one[1])
            elif one != other:
                with self._opened(*other) as second:
                    second.secure()
                    self._give(first, *other)
                    with self._or_removing(one, other):
                        self._give(second, *one)

    def _give(self, file: OpenFile, folder: Folder, name: bytes) -> None:
        """In place of whatever has that name."""
        if file.inode:
            file.update()
            self._keys.link(folder, name, file.inode)
            self._files.detach(folder.space, name)
        else:
            file.move(folder, name)

    @contextmanager
    def _opened(self, folder: Folder, name: bytes) -> Iterator[OpenFile]:
        if (file := self._files.open(folder, name)) is None:
            raise posix_error(errno.ENOENT)
        try:
            yield file
        finally:
            file.release()

    @contextmanager
    def _losing(self, folder: Folder, name: bytes) -> Iterator[None]:
        """A file that loses a name, but not its last, gets a new ctime."""
        inode = self._keys.inode_at(folder.space, name)
        yield
        if inode and (file := self._files.open(self._files.inodes, name_of(inode))):
            with suppress(DeviceError):  # A removal must work while the device fails writes.
                try:
                    file.update()
                finally:
                    file.release()

    @contextmanager
    def _or_removing(self, *places: Place) -> Iterator[None]:
        """For the step without which those names would lead to the wrong contents."""
        try:
            yield
        except DeviceError:
            for folder, name in places:
                self._files.remove(folder.space, name)
            raise
