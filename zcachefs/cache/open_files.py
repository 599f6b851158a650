"""From a name to its file, which may be open and so ahead of what is stored."""

from array import array
from contextlib import suppress

from zcachefs.cache.attributes import Attributes, Entry, attributes_of
from zcachefs.cache.contents import Budget
from zcachefs.cache.directories import Folder
from zcachefs.cache.engine import Engine
from zcachefs.cache.files import OpenFile
from zcachefs.cache.keys import Keys
from zcachefs.errors import DeviceError
from zcachefs.policies.records import CHUNK_SPACE, CHUNKED, Record
from zcachefs.policies.region.manifests import ids_of


class OpenFiles:
    """Changes need the mutex. Lookups read before they take it, so they wait side by side."""

    def __init__(self, engine: Engine, keys: Keys) -> None:
        self.engine = engine
        self.keys = keys
        self.by_home: dict[tuple[int, bytes], OpenFile] = {}
        self.budget = Budget(engine.file_ram_bytes)
        self.inodes = Folder(0, CHUNK_SPACE, None, b"", Attributes.default(0, 0))
        """In no tree. Its names are the inodes' ids."""

    def at(self, space: int, name: bytes) -> OpenFile | None:
        """An open file that has expired is still there for its holders, but not by name."""
        file = self.by_home.get((space, name))
        if file and file.version and 0 < file.expires_ms <= self.engine.clock.now_ms():
            return None
        return file

    def names_in(self, space: int) -> list[bytes]:
        return [name for its_space, name in list(self.by_home) if its_space == space]

    def stat(self, space: int, name: bytes) -> Entry | None:
        changes = self.engine.sequence.last
        if (found := self._find(space, name, False)) is None:
            with self.keys.mutex:  # It may only have been between two states.
                is_sure = changes == self.engine.sequence.last
                found = self.at(space, name) if is_sure else self._find(space, name, False)
        if isinstance(found, Record):
            return self.keys.entry_of(found)
        return found.entry if found else None

    def attributes(self, space: int, name: bytes) -> Attributes | None:
        """Find a key's mode and owner. Only under the mutex is the answer sure."""
        found = self._find(space, name, False)
        if isinstance(found, Record):
            return attributes_of(found.meta)
        return found.attributes if found else None

    def open(self, folder: Folder, name: bytes, use: bool = False) -> OpenFile | None:
        changes = self.engine.sequence.last
        found = self._find(folder.space, name, use)
        with self.keys.mutex:
            if isinstance(found, Record) and changes == self.engine.sequence.last:
                found = self.at(found.space, found.name) or found
            else:
                found = self._find(folder.space, name, False)
            if isinstance(found, Record):
                return self._load(folder if found.space else self.inodes, found)
            if found:
                found.holders += 1
            return found

    def create(self, folder: Folder, name: bytes, attributes: Attributes) -> OpenFile:
        """In place of whatever is there. Its first atime is in whole ms, which packs small."""
        self.keys.remove(folder.space, name)
        atime_ns = attributes.atime_ns // 10**6 * 10**6
        attributes = attributes.replace(number=self.engine.sequence.take(), atime_ns=atime_ns)
        return OpenFile(self, folder, name, Entry(0, attributes), array("Q"))

    def attach(self, file: OpenFile, folder: Folder, name: bytes) -> None:
        """Readers take no lock, so a home that changes hands is never seen vacant."""
        old, self.by_home[folder.space, name] = self.by_home.get((folder.space, name)), file
        if old:
            old.lose_home()
        if folder is self.inodes:
            self.engine.large.open_inodes.add(self.keys.hasher.hash(CHUNK_SPACE, name))

    def remove(self, space: int, name: bytes) -> None:
        self.keys.remove(space, name)
        self.detach(space, name)

    def detach(self, space: int, name: bytes) -> None:
        """That key now means something else; whoever has it open keeps the old contents."""
        if file := self.by_home.pop((space, name), None):
            self.engine.large.open_inodes.discard(file.inode)
            file.lose_home()

    def _find(self, space: int, name: bytes, use: bool) -> OpenFile | Record | None:
        if file := self.at(space, name):
            if use:
                self.keys.note_hit(space, name)
            return file
        head = self.keys.head(space, name, use)
        if head is None or head.space != CHUNK_SPACE:
            return head
        return self.at(CHUNK_SPACE, head.name) or (head if head.meta else None)

    def _load(self, folder: Folder, head: Record) -> OpenFile | None:
        """None if it has lost a part."""
        if self.budget.free_bytes < 0:
            with suppress(DeviceError):  # Reading must work even when nothing can be written.
                self.budget.make_room()
        ids = ids_of(head)
        if ids and not self.keys.chunks.pin(ids):
            return None
        value = b"" if head.flags & CHUNKED else head.value
        return OpenFile(self, folder, head.name, self.keys.entry_of(head), ids, value)
