"""The files that the kernel knows, by inode number. Changed on the event loop only."""

import errno
from collections.abc import Iterator
from dataclasses import dataclass

from mmh3 import mmh3_x64_128_utupledigest
from pyfuse3 import FUSEError

from zcachefs.cache.directories import Folder
from zcachefs.cache.files import Entry, OpenFile

FIRST_FILE = 1 << 61
"""Below this, an inode number is a directory's id."""
UNTRACKED = 1 << 62
"""Added to the numbers of files that were listed without being entered in the table."""


@dataclass(slots=True, eq=False)
class Inode:
    number: int
    folder: Folder
    name: bytes
    version: int
    """The one that the kernel's caches hold, while the file is not open."""
    lookups: int = 0
    file: OpenFile | None = None
    unlinked: bool = False

    def stands_for(self, entry: Entry) -> bool:
        """Whether what is now under its name is still this file."""
        if self.file:
            return self.file.folder is not None or self.file.version == entry.version > 0
        return self.version == entry.version


def natural_number(folder: Folder, name: bytes) -> int:
    """From the name, so that a file keeps its number over a remount."""
    return FIRST_FILE + mmh3_x64_128_utupledigest(name, folder.id)[0] % FIRST_FILE


class Inodes:
    def __init__(self) -> None:
        self._by_number: dict[int, Inode] = {}
        self._by_name: dict[tuple[int, bytes], Inode] = {}

    def __len__(self) -> int:
        return len(self._by_number)

    def __iter__(self) -> Iterator[Inode]:
        """Oldest first."""
        return iter(self._by_number.values())

    def __getitem__(self, number: int) -> Inode:
        try:
            return self._by_number[number]
        except KeyError:
            raise FUSEError(errno.ESTALE) from None

    def named(self, folder: Folder, name: bytes) -> Inode | None:
        return self._by_name.get((folder.id, name))

    def for_entry(self, folder: Folder, name: bytes, entry: Entry) -> Inode:
        inode = self._by_name.get((folder.id, name))
        return inode if inode and inode.stands_for(entry) else self.add(folder, name, entry.version)

    def add(self, folder: Folder, name: bytes, version: int) -> Inode:
        number = natural_number(folder, name)
        while number in self._by_number:
            number = FIRST_FILE + (number * 0x9E3779B97F4A7C15 + version + 1) % FIRST_FILE
        inode = Inode(number, folder, name, version)
        self._by_number[number] = self._by_name[folder.id, name] = inode
        return inode

    def unlink(self, folder: Folder, name: bytes) -> None:
        if inode := self._by_name.pop((folder.id, name), None):
            inode.unlinked = True

    def rename(self, inode: Inode, folder: Folder, name: bytes) -> None:
        self._unname(inode)
        self.unlink(folder, name)
        inode.folder, inode.name = folder, name
        self._by_name[folder.id, name] = inode

    def forget(self, number: int, lookups: int) -> None:
        if inode := self._by_number.get(number):
            inode.lookups -= lookups
            if inode.lookups <= 0:
                del self._by_number[number]
                self._unname(inode)

    def keep_longer(self, inode: Inode) -> None:
        self._by_number[inode.number] = self._by_number.pop(inode.number)

    def _unname(self, inode: Inode) -> None:
        if self._by_name.get((inode.folder.id, inode.name)) is inode:
            del self._by_name[inode.folder.id, inode.name]
