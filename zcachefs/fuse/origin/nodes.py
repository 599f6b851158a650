"""The names that the kernel has been told of. For the event loop.

Only the latest stay in memory, whatever the kernel keeps. It looks a file's name up before each
use, or after ESTALE, so a file is just dropped; its id is its contents' tag where it can be, so the
kernel's pages outlast that. A directory may be someone's working directory, so it overflows.
"""

import errno
import os
import stat
from collections import OrderedDict
from collections.abc import Iterator
from itertools import count
from time import monotonic

from pyfuse3 import ROOT_INODE

from zcachefs.concurrency.claims import Claims
from zcachefs.errors import posix_error
from zcachefs.fuse.origin.descriptors import Descriptor
from zcachefs.fuse.origin.ledger import UNCHECKED, Check
from zcachefs.fuse.origin.overflow import Overflow, Row
from zcachefs.fuse.origin.records import Bytes, Record, decode_record, key_of
from zcachefs.fuse.origin.status import STATUS_BYTES, Status, decode_status
from zcachefs.fuse.origin.tree import Place, Target

NO_PAGES = -1
_MOST_NODES = 30_000
_MOST_TRIES = 4


class Opened:
    """What the handles of a file share."""

    __slots__ = (
        *("contents", "handles", "looked_at", "order", "reader", "users", "writers", "written"),
    )

    def __init__(self) -> None:
        self.users = 0
        """Its handles, and the opens that are under way."""
        self.handles = 0
        self.contents: Bytes | None = None
        """A small file's."""
        self.reader: Descriptor | None = None
        self.written: list[Descriptor] = []
        """The handles' own, of those that may write."""
        self.writers = 0
        """Those that are taken to be changing it, so that nothing of it is kept."""
        self.looked_at = monotonic()
        self.order: Claims[bool] | None = None
        """Keeps reads and writes in order once it can be written; a claim is True for a write.
        A read that overtook a write would leave the kernel a stale page."""


class Node:
    """One name. A file with hard links has a node for each."""

    __slots__ = (
        *("id", "parent", "name", "key", "status", "check", "kind", "number", "is_named"),
        *("was_linked", "known_since_ms", "body", "tag", "is_tentative", "pages", "is_fresh"),
        *("opened", "holds", "has_changed", "told_bytes"),
    )

    def __init__(
        self, node_id: int, parent: "Node | None", name: bytes, key: bytes, status: Status
    ) -> None:
        self.id = node_id
        self.parent, self.name, self.key = parent, name, key
        self.status = status
        self.check = UNCHECKED
        self.kind = stat.S_IFMT(status.mode)
        self.number = status.number
        """As shown, which must not change between a stat and an open."""
        self.is_named = True
        self.was_linked = status.links > 1 and self.kind != stat.S_IFDIR
        self.known_since_ms = 0
        """When this version was first seen."""
        self.has_changed = False
        """Since it was last opened."""
        self.told_bytes = 0
        """The size that the kernel was last given."""
        self.body = b""
        """A directory's token, or a symlink's target if that has been read."""
        self.tag = 0
        """Of the contents that are kept of this version, if any."""
        self.is_tentative = False
        self.pages = NO_PAGES
        """The tag of what the kernel's page cache may have; 0 if that could be anything."""
        self.is_fresh = True
        """Its id has not been a tag yet."""
        self.opened: Opened | None = None
        self.holds = 0
        """By children, handles and claims. It stays in memory for them."""

    @property
    def file(self) -> Descriptor | None:
        if (opened := self.opened) is None:
            return None
        return opened.written[0] if opened.written else opened.reader

    @property
    def is_directory(self) -> bool:
        return self.kind == stat.S_IFDIR

    @property
    def is_open(self) -> bool:
        return self.opened is not None and bool(self.opened.handles or self.opened.written)

    @property
    def is_being_written(self) -> bool:
        return self.opened is not None and self.opened.writers > 0

    def ancestry(self) -> Iterator["Node"]:
        """This one, then each above it."""
        node: Node | None = self
        while node:
            yield node
            node = node.parent

    def place(self) -> Place:
        line = list(self.ancestry())
        if not all(each.is_named for each in line):
            raise posix_error(errno.ESTALE)
        return tuple(each.name for each in reversed(line[:-1]))

    def target(self) -> Target:
        """An open file is the same one whatever has become of its name."""
        return self.file or self.place()

    def record(self, check: Check, contents: Bytes = b"") -> Record:
        body = self.status.encode() + self.body + contents
        return Record(check, body, self.tag, self.is_tentative)


class Nodes:
    def __init__(self, root_status: Status) -> None:
        self.root = Node(ROOT_INODE, None, b"", key_of(b"", b""), root_status)
        self.root.body, self.root.holds = key_of(b"", b"/"), 1
        self._by_id = OrderedDict({ROOT_INODE: self.root})
        """The least recently used first."""
        self._by_name: dict[tuple[int, bytes], Node] = {}
        self._overflow = Overflow()
        self.new_tag = count((1 << 61) + (int.from_bytes(os.urandom(8)) >> 3)).__next__
        """Also makes ids. It starts anywhere, so that earlier runs' tags do not come up."""

    def __getitem__(self, node_id: int) -> Node:
        node = self._by_id.get(node_id) or self._from_row(self._overflow.take(node_id))
        if node is None:
            raise posix_error(errno.ESTALE)
        self._by_id.move_to_end(node_id)
        return node

    def named(self, parent: Node, name: bytes) -> Node | None:
        if node := self._by_name.get((parent.id, name)):
            self._by_id.move_to_end(node.id)
            return node
        return self._from_row(self._overflow.take_named(parent.id, name))

    def enter(
        self, parent: Node, name: bytes, key: bytes, status: Status, node_id: int = 0
    ) -> Node:
        """Under that id, if it is free."""
        if not node_id or node_id in self._by_id:
            node_id = self.new_tag()
        node = self._by_id[node_id] = Node(node_id, parent, name, key, status)
        self._by_name[parent.id, name] = node
        parent.holds += 1
        if len(self._by_id) > _MOST_NODES:
            self._trim()
        return node

    def recall(self, parent: Node, name: bytes, key: bytes, record: Record, node_id: int) -> Node:
        node = self.enter(parent, name, key, decode_status(record.body), node_id)
        node.check, node.known_since_ms = record.check, record.check.at_ms
        if record.tag:
            node.tag, node.is_tentative = record.tag, record.is_tentative
            if node.id == record.tag:
                node.pages, node.is_fresh = record.tag, False
        else:
            node.body = bytes(record.body[STATUS_BYTES:])
        return node

    def unname(self, node: Node) -> None:
        if node.is_named and node.parent:
            del self._by_name[node.parent.id, node.name]
            node.is_named, node.check = False, UNCHECKED

    def rename(self, node: Node, parent: Node, name: bytes) -> None:
        """One that was unnamed, to a name that is free."""
        assert node.parent
        node.parent.holds -= 1
        parent.holds += 1
        node.parent, node.name, node.key = parent, name, key_of(parent.body, name)
        node.is_named = True
        self._by_name[parent.id, name] = node

    def _trim(self) -> None:
        for _ in range(_MOST_TRIES):
            if len(self._by_id) <= _MOST_NODES:
                return
            node = next(iter(self._by_id.values()))
            if node.holds or node.opened or not self._can_go(node):
                self._by_id.move_to_end(node.id)
            else:
                assert node.parent
                self.unname(node)
                del self._by_id[node.id]
                node.parent.holds -= 1

    def _can_go(self, node: Node) -> bool:
        if node.kind in (stat.S_IFREG, stat.S_IFLNK) or not (node.is_named and node.parent):
            return True
        node.status = node.status._replace(number=node.number)
        record = node.record(node.check).encode()
        return self._overflow.put(Row(node.id, node.parent.id, node.name, record))

    def _from_row(self, row: Row | None) -> Node | None:
        if row is None:
            return None
        parent = self[row.parent]
        key = key_of(parent.body, row.name)
        return self.recall(parent, row.name, key, decode_record(row.record), row.id)
