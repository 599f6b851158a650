"""The files that the kernel knows, by number and by name. For the event loop, unless it says so."""

import errno
from collections.abc import Iterator
from time import monotonic

from pyfuse3 import FUSEError

from zcachefs.cache.attributes import Entry
from zcachefs.cache.directories import Folder
from zcachefs.cache.files import OpenFile
from zcachefs.cache.namespace import Place

FIRST_FILE = 1 << 61
"""Below this, an inode number is a directory's id."""
UNSETTLED_SECONDS = 2.0
_MOST_UNSETTLED = 4096

Key = tuple[int, bytes]
"""A directory's id and a name."""


class Inode:
    def __init__(self, number: int, folder: Folder, name: bytes, last_entry: Entry) -> None:
        self.number = number
        self.folder, self.name = folder, name
        """Of a file's names, only this one can be trusted."""
        self.last_entry = last_entry
        self.lookups = 0
        self.trusted_until = 0.0
        self.file: OpenFile | None = None
        self.holds = 0
        """On that file."""
        self.other_names: set[Key] | None = None
        self.witnesses: set[int] | None = None
        """The threads whose next request cannot have come by a trusted name."""
        self.is_prefilled = False

    @property
    def key(self) -> Key:
        return self.folder.id, self.name

    @property
    def is_trusted(self) -> bool:
        return monotonic() < self.trusted_until

    @property
    def open_entry(self) -> Entry | None:
        file = self.file
        entry = file.entry if file else None  # First, since another thread may be closing it.
        return entry if file and file.holders else None

    def has_name(self, folder: Folder | None, name: bytes) -> bool:
        return self.folder is folder and self.name == name


def number_of(entry: Entry) -> int:
    return FIRST_FILE + entry.attributes.number


class Inodes:
    def __init__(self) -> None:
        self._by_number: dict[int, Inode] = {}
        self._by_name: dict[Key, Inode] = {}
        self._unsettled: dict[Key, float] = {}
        self.asked: list[Key] = []
        """The names that are being looked up."""
        self.get = self._by_number.get

    def __len__(self) -> int:
        return max(len(self._by_number), len(self._by_name))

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

    def all_in(self, folder: Folder) -> list[tuple[bytes, Inode]]:
        """From any thread."""
        named = self._by_name.copy().items()
        return [(name, inode) for (parent, name), inode in named if parent == folder.id]

    def is_elsewhere(self, folder: Folder, name: bytes, entry: Entry) -> bool:
        """Whether the kernel knows that number as a file with another home."""
        known = self._by_number.get(number_of(entry))
        if known is None or (entry.inode and entry.inode == known.last_entry.inode):
            return False
        return bool(entry.inode or known.last_entry.inode) or not known.has_name(folder, name)

    def enter(self, folder: Folder, name: bytes, entry: Entry, is_named: bool = True) -> Inode:
        """Counts a lookup. Unless it `is_named`, the file has lost that name since."""
        number = number_of(entry)
        if (inode := self._by_number.get(number)) is None:
            inode = self._by_number[number] = Inode(number, folder, name, entry)
        inode.lookups += 1
        if is_named:
            inode.last_entry = entry
            self._name(inode, folder, name, is_first=not inode.is_trusted)
        return inode

    def unlink(self, folder: Folder, name: bytes) -> None:
        """The kernel has dropped the name itself."""
        if (inode := self.unname(folder, name)) and inode.has_name(folder, name):
            inode.trusted_until = 0

    def rename(self, *moves: tuple[Place, Place]) -> None:
        """All at once. The kernel takes a name's trust along."""
        inodes = [self.unname(*old) for old, _ in moves]
        were_first = [
            each and each.has_name(*old) for each, (old, _) in zip(inodes, moves, strict=True)
        ]
        for inode, was_first, (_, new) in zip(inodes, were_first, moves, strict=True):
            self.unlink(*new)
            if inode and was_first:
                inode.folder, inode.name = new
            if inode:
                self._name(inode, new[0], new[1], is_first=False)

    def unname(self, folder: Folder, name: bytes) -> Inode | None:
        """It no longer leads to the inode that this returns. From any thread."""
        key = folder.id, name
        inode = self._by_name.pop(key, None)
        if key in self.asked or (inode and inode.last_entry.inode):
            self.unsettle(key)
        if inode and (others := inode.other_names):
            others.discard(key)
        return inode

    def unsettle(self, *keys: Key) -> None:
        """From any thread."""
        unsettled = self._unsettled
        for key in keys:
            unsettled.pop(key, None)
            unsettled[key] = monotonic() + UNSETTLED_SECONDS
        if len(unsettled) > _MOST_UNSETTLED:
            self._unsettled = dict(list(unsettled.items())[-_MOST_UNSETTLED // 2 :])

    def is_unsettled(self, folder: Folder, name: bytes) -> bool:
        until = self._unsettled.get((folder.id, name))
        return until is not None and monotonic() < until

    def forget(self, number: int, lookups: int) -> Inode | None:
        """Returns the inode if that was the last of it."""
        if inode := self._by_number.get(number):
            inode.lookups -= lookups
            if inode.lookups <= 0:
                del self._by_number[number]
                for key in self._keys_of(inode):
                    self._by_name.pop(key, None)
                return inode
        return None

    def retire(self, inode: Inode) -> list[Key]:
        """Returns the names that the kernel must drop to forget it. It counts as the newest."""
        self._by_number[inode.number] = self._by_number.pop(inode.number)
        return self._keys_of(inode)

    def _keys_of(self, inode: Inode) -> list[Key]:
        keys = inode.key, *(inode.other_names or ())
        return [key for key in keys if self._by_name.get(key) is inode]

    def _name(self, inode: Inode, folder: Folder, name: bytes, is_first: bool) -> None:
        """If it `is_first` it becomes the inode's own name, and otherwise one of its others."""
        self._by_name[folder.id, name] = inode
        if not inode.has_name(folder, name):
            others = inode.other_names = inode.other_names or set()
            others.add((folder.id, name))
            if is_first:
                others.discard((folder.id, name))
                if self.named(inode.folder, inode.name) is inode:
                    others.add(inode.key)
                inode.folder, inode.name = folder, name
