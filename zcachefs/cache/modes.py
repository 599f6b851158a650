"""The mode that a value gets when it is stored as a key, and not written as a file.

It is what the writer's umask allows, and no wider than the mode of the file that it replaces. An
*open* key is one that memcached's clients stored, and that all of them may change.
"""

import os
import stat
from contextlib import suppress

from zcachefs.cache.attributes import Attributes, attributes_of, meta_of_mode
from zcachefs.cache.directories import Folder
from zcachefs.cache.engine import Engine
from zcachefs.concurrency import blocking
from zcachefs.errors import DeviceError
from zcachefs.policies.records import CHUNKED, Record
from zcachefs.policies.region.manifests import inode_of

_KIND, _REGULAR = 0o170000, stat.S_IFREG
_OPEN = 0o1000
"""In a floor, beside the permissions."""
_WIDEST = _OPEN | 0o666
_NOTE = b"mode floors"


def permissions_of(attributes: Attributes) -> int:
    """Give the bits for reading and writing. Only a regular file's let others replace it."""
    return attributes.mode & (0o666 if attributes.mode & _KIND == _REGULAR else 0o644)


def _widest_after(old: Attributes, gid: int) -> int:
    """Give the widest mode with which a file of that group lets in no more than the old one."""
    mode = permissions_of(old)
    common = mode >> 3 & mode & 0o6
    return mode if old.gid == gid else mode & 0o600 | common << 3 | common


class Writer:
    """A program that stores values from Python or with `put`."""

    def __init__(self, umask: int = 0o022, uid: int = 0, gid: int | None = None) -> None:
        """What root stores belongs to whoever runs the cache, who can read it in any case."""
        self.umask = umask
        self.mode = 0o666 & ~umask
        own = attributes_of(b"")
        has_own_group = gid is None or self.mode >> 3 & 0o6 == self.mode & 0o6
        self.uid = uid or own.uid
        self.gid = own.gid if has_own_group else gid or 0
        self.is_foreign = self.uid != own.uid or self.gid != own.gid
        """Its values need a file's attributes, to say whose they are."""

    def meta(self, old: Attributes | None, engine: Engine) -> bytes:
        """Make the meta of a value that takes the place of `old`."""
        mode = self.mode if old is None else self.mode & _widest_after(old, self.gid)
        if self.is_foreign:
            return Attributes(stat.S_IFREG | mode, self.uid, self.gid, engine.wall_ns()).encode()
        return meta_of_mode(mode)

    def directory(self, now_ns: int) -> Attributes:
        return Attributes(stat.S_IFDIR | 0o777 & ~self.umask, self.uid, self.gid, now_ns)


class Floors:
    """What every key's mode is known to allow, so that most writes need not look at the old value.

    There is one floor for the root directory, which memcached's clients share, and one for all the
    others. A floor is lowered, durably, before the record that needs it is stored. A cache of
    format 2 has no note of them, so its floors allow nothing. Changes need the mutex.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._root = engine.tree.root
        self._gid = os.getegid()
        self._of_root, self._of_others = map(int, engine.notes.by_name.get(_NOTE, b"0 0").split())

    @staticmethod
    def start_empty(engine: Engine) -> None:
        engine.notes.by_name[_NOTE] = b"%d %d" % (_WIDEST, _WIDEST)

    def allows(self, folder: Folder, mode: int) -> bool:
        """Tell whether no key of that directory has a narrower mode."""
        return not mode & ~(self._of_root if folder is self._root else self._of_others)

    def has_only_open_keys(self, folder: Folder) -> bool:
        return self.allows(folder, _OPEN)

    def make_way_for(self, folder: Folder, record: Record) -> None:
        """Lower the directory's floor to the record's mode. A hard link's can be anything."""
        floor = self._of_root if folder is self._root else self._of_others
        if not (floor and record.space):
            return
        attributes = attributes_of(record.meta)
        allowed = _widest_after(attributes, self._gid) | _OPEN * attributes.is_open
        if record.flags & CHUNKED and inode_of(record):
            allowed = 0
        if floor & ~allowed:
            blocking.about_to_block()
            self._set(folder is self._root, floor & allowed)
            with suppress(DeviceError):  # It stays in the journal, which is mended before any data.
                self._engine.scheduler.commit_journal()

    def note_cleared(self, folders: tuple[Folder, ...]) -> None:
        if self._root in folders:
            self._set(True, _WIDEST)
        if len(folders) == len(self._engine.tree.by_id):
            self._set(False, _WIDEST)

    def _set(self, is_root: bool, floor: int) -> None:
        if is_root:
            self._of_root = floor
        else:
            self._of_others = floor
        with self._engine.lock:
            self._engine.notes.write(_NOTE, b"%d %d" % (self._of_root, self._of_others))
