"""The directory tree: all in memory, journalled, and checkpointed whole.

A key is a name in a *space*, and each directory has one. So renaming a directory touches no key,
and giving it a new space empties it at once.
"""

import stat
import struct
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, count
from weakref import WeakValueDictionary

from zcachefs.cache.attributes import Attributes
from zcachefs.errors import DamageError, NoSpaceError
from zcachefs.policies.records import ORDERED
from zcachefs.zstorage.checkpoint import Section
from zcachefs.zstorage.journal import Event, Journal

ROOT_ID = 1
BYTES_A_DIRECTORY = 600
"""In memory."""
_SAVED_BYTES_A_DIRECTORY = 60
"""In a checkpoint, beside the name."""
_LEASE = 256
_LAST_ID = ORDERED - 1

# An event is a directory's state, or its id alone if it is gone. The others begin with a 0: then
# comes the end of the lease; or two ids that change places; or a 0, an id and extended attributes.
_STATE = struct.Struct("<IIIB")
_LEASED = struct.Struct("<II")
_PAIR = struct.Struct("<III")


@dataclass(slots=True, eq=False)
class Folder:
    """A directory. Fronts read these fields, and change them through the `Namespace`."""

    id: int
    space: int
    parent: "Folder | None"
    """None for the root, and for a directory that has been removed."""
    name: bytes
    attributes: Attributes
    children: dict[bytes, "Folder"] = field(default_factory=dict)
    xattrs: bytes = b""
    """Packed."""
    last_use: int = 0
    """Only for ordering. It is not stored."""

    @property
    def removed(self) -> bool:
        return self.parent is None and self.id != ROOT_ID

    def ancestry(self) -> Iterator["Folder"]:
        """This directory, then each above it."""
        folder: Folder | None = self
        while folder:
            yield folder
            folder = folder.parent

    def encode(self) -> bytes:
        parent = self.parent  # Once, since a checkpoint calls this with no lock.
        head = _STATE.pack(self.id, self.space, parent.id if parent else 0, len(self.name))
        return head + self.name + self.attributes.encode()

    def encode_xattrs(self) -> bytes:
        return _PAIR.pack(0, 0, self.id) + self.xattrs


class Hold:
    """Keeps a directory from eviction for as long as anything refers to this."""


@dataclass
class _Capture:
    """The tree at one instant, encoded later so that writers do not wait for that.

    Attributes may be newer. No harm comes of it, since the journal sets them again.
    """

    folders: list[Folder]
    end_id: int
    earlier: dict[Folder, tuple[Folder | None, bytes]] = field(default_factory=dict)

    def keep(self, folder: Folder) -> None:
        """Before its place or its space changes."""
        if folder.id < self.end_id and folder not in self.earlier:
            self.earlier[folder] = folder.parent, folder.encode()

    def events(self) -> Iterator[bytes]:
        """Parents first."""
        done = set[Folder]()
        while self.folders:
            folder: Folder | None = self.folders.pop()
            line = []
            while folder and folder not in done:
                done.add(folder)
                line += [folder.encode_xattrs()] if folder.xattrs else []
                as_it_is = folder.parent, folder.encode()  # First, in case it changes meanwhile.
                folder, event = self.earlier.get(folder, as_it_is)
                line.append(event)
            yield from reversed(line)
        self.end_id = 0
        self.earlier.clear()


class DirectoryTree:
    """Changes need the lock; `use` and `hold` do not."""

    def __init__(self, journal: Journal, now_ns: int) -> None:
        self._journal = journal
        attributes = Attributes.default(stat.S_IFDIR | 0o755, now_ns)
        self.root = Folder(ROOT_ID, ROOT_ID, None, b"", attributes)
        self.by_id = {ROOT_ID: self.root}
        self._by_new_space: dict[int, Folder] = {}
        """Those that have been cleared. Any other's space is its id."""
        self._next_id = self._leased = ROOT_ID + 1
        self.usable_ids = 0
        """Ids must be durably leased before use, or after a crash a new directory could get the id
        of a forgotten one, and its keys."""
        self.holds: WeakValueDictionary[int, Hold] = WeakValueDictionary()
        self.moved: OrderedDict[int, int] = OrderedDict()
        """The journal's mark for each id that a power cut may move back, oldest first."""
        self._next_use = count(1).__next__
        self._name_bytes = self.xattr_bytes = 0
        self._capture = _Capture([], 0)

    @property
    def snapshot_bytes(self) -> int:
        return _SAVED_BYTES_A_DIRECTORY * len(self.by_id) + self._name_bytes + self.xattr_bytes

    def use(self, folder: Folder) -> None:
        folder.last_use = self._next_use()

    def hold(self, folder: Folder) -> Hold:
        self.use(folder)
        return self.holds.setdefault(folder.id, Hold())

    def top_directory(self, space: int) -> int:
        folder = self._by_new_space.get(space) or self.by_id.get(space)
        line = list(folder.ancestry()) if folder else []
        return line[-2].id if len(line) > 1 else 0

    def may_move_back(self, folder: Folder) -> bool:
        """Whether a power cut could give it an earlier path. Needs the mutex."""
        self._forget_saved_moves()
        return any(each.id in self.moved for each in folder.ancestry())

    def lease_ids(self) -> int:
        """Returns what to set `usable_ids` to, once the journal is committed."""
        if self._next_id + _LEASE > _LAST_ID:
            raise NoSpaceError("this cache has used up its directory ids; format it again")
        self._leased = self._next_id + _LEASE
        self._journal.record(Event.DIRECTORY, _LEASED.pack(0, self._leased))
        return _LEASE

    def make(self, parent: Folder, name: bytes, attributes: Attributes) -> Folder:
        number = self._take_id()
        folder = self.by_id[number] = Folder(number, number, None, name, attributes)
        self._place(folder, parent, name)
        return folder

    def move(self, folder: Folder, parent: Folder, name: bytes, now_ns: int) -> None:
        folder.attributes = folder.attributes.replace(ctime_ns=now_ns)
        self._place(folder, parent, name)
        self._note_moved(folder)

    def exchange(self, one: Folder, other: Folder) -> None:
        """In one event, so that no crash leaves two directories with one name."""
        self._swap(one, other)
        self._journal.record(Event.DIRECTORY, _PAIR.pack(0, one.id, other.id))
        self._note_moved(one, other)

    def set_xattrs(self, folder: Folder, packed: bytes) -> None:
        if not folder.removed:
            self._keep_xattrs(folder, packed)
            self._journal.record(Event.DIRECTORY, folder.encode_xattrs())

    def renew_space(self, folder: Folder, is_ordered: bool = False) -> None:
        self._capture.keep(folder)
        self._set_space(folder, self._take_id() | ORDERED * is_ordered)
        self.update(folder)

    def update(self, folder: Folder) -> None:
        if not folder.removed:
            self._journal.record(Event.DIRECTORY, folder.encode())

    def remove(self, folder: Folder) -> None:
        self._forget(folder)
        self._journal.record(Event.DIRECTORY, folder.id.to_bytes(4, "little"))

    def snapshot(self, *, stop: bool) -> Section:
        """As the events that would build the tree as it is now. Iterating it needs no lock."""
        capture = self._capture = _Capture(list(reversed(self.by_id.values())), self._next_id)
        return chain([_LEASED.pack(0, self._next_id if stop else self._leased)], capture.events())

    def replay(self, events: Iterable[bytes]) -> list[int]:
        """Returns the spaces that the events did away with."""
        gone = []
        for event in events:
            if len(event) == _LEASED.size:
                self._next_id = self._leased = _LEASED.unpack(event)[1]
            elif len(event) == 4:
                self._forget(folder := self.by_id[int.from_bytes(event, "little")])
                gone.append(folder.space)
            elif any(event[:4]):
                gone += self._replay_state(event)
            else:
                self._replay_pair(event)
        return gone

    def _replay_pair(self, event: bytes) -> None:
        _, first, second = _PAIR.unpack_from(event)
        other = self.by_id[second]
        if not first:
            self._keep_xattrs(other, event[_PAIR.size :])
        elif (one := self.by_id[first]) in other.ancestry() or other in one.ancestry():
            raise DamageError("a directory lies inside itself")
        else:
            self._swap(one, other)

    def _replay_state(self, event: bytes) -> list[int]:
        number, space, parent_id, name_bytes = _STATE.unpack_from(event)
        name, meta = event[_STATE.size :][:name_bytes], event[_STATE.size + name_bytes :]
        attributes = Attributes.decode(meta)
        folder = self.by_id.setdefault(number, Folder(number, space, None, name, attributes))
        old_space, folder.attributes = folder.space, attributes
        self._set_space(folder, space)
        if number != ROOT_ID:
            if folder in self.by_id[parent_id].ancestry():
                raise DamageError("a directory lies inside itself")
            self._link(folder, self.by_id[parent_id], name)
        return [old_space] if old_space != space else []

    def _place(self, folder: Folder, parent: Folder, name: bytes) -> None:
        self._link(folder, parent, name)
        self.use(folder)
        self.update(folder)

    def _note_moved(self, *folders: Folder) -> None:
        self._forget_saved_moves()
        for folder in folders:
            self.moved[folder.id] = self._journal.mark
            self.moved.move_to_end(folder.id)

    def _forget_saved_moves(self) -> None:
        while self.moved and self._journal.has_saved(next(iter(self.moved.values()))):
            self.moved.popitem(last=False)

    def _swap(self, one: Folder, other: Folder) -> None:
        """Readers take no lock, so neither name is ever missing."""
        assert one.parent
        assert other.parent
        self._capture.keep(one)
        self._capture.keep(other)
        one.parent.children[one.name], other.parent.children[other.name] = other, one
        one.parent, other.parent = other.parent, one.parent
        one.name, other.name = other.name, one.name

    def _set_space(self, folder: Folder, space: int) -> None:
        self._by_new_space.pop(folder.space, None)
        folder.space = space
        if space != folder.id:
            self._by_new_space[space] = folder

    def _keep_xattrs(self, folder: Folder, packed: bytes) -> None:
        self.xattr_bytes += len(packed) - len(folder.xattrs)
        folder.xattrs = packed

    def _forget(self, folder: Folder) -> None:
        self._link(folder, None, folder.name)
        self._keep_xattrs(folder, b"")
        self._by_new_space.pop(folder.space, None)
        del self.by_id[folder.id]

    def _link(self, folder: Folder, parent: Folder | None, name: bytes) -> None:
        self._capture.keep(folder)
        if folder.parent:
            del folder.parent.children[folder.name]
            self._name_bytes -= len(folder.name)
        folder.parent, folder.name = parent, name
        if parent:
            parent.children[name] = folder
            self._name_bytes += len(name)

    def _take_id(self) -> int:
        assert self.usable_ids > 0
        self.usable_ids -= 1
        self._next_id += 1
        return self._next_id - 1
