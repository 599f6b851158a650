"""From a name to its node: out of memory, from flash, or by a check with the origin."""

import stat

from zcachefs.fuse.origin.ledger import UNCHECKED, Check, Ledger
from zcachefs.fuse.origin.listings import Listings
from zcachefs.fuse.origin.nodes import Node, Nodes
from zcachefs.fuse.origin.reach import Need, Reach
from zcachefs.fuse.origin.records import XATTRS, Bytes, Record, Records, key_of
from zcachefs.fuse.origin.saver import Saver
from zcachefs.fuse.origin.status import MADE_UP, STATUS_BYTES, Status

_MOST_RECENT = 32


class Entries:
    """Only `look_up` and `read_link` take a claim; the callers of the rest must hold one."""

    def __init__(self, reach: Reach, records: Records, ledger: Ledger, listings: Listings) -> None:
        self._reach = reach
        self._records = records
        self._ledger = ledger
        self._listings = listings
        self.saver = Saver(reach, records)
        self.nodes = Nodes(reach.tree.first_status)
        self.nodes.root.check = ledger.now()
        self.recent: dict[int, Bytes] = {}
        """Small files' contents by tag, from a lookup to the open that follows it."""

    def seconds_left(self, node: Node) -> float:
        return self._ledger.seconds_left(node.check, node.was_linked)

    async def look_up(self, parent: Node, name: bytes, pid: int) -> Node | Check:
        """For an absent name, the check that found it so."""
        found = self.nodes.named(parent, name) or await self._recall(parent, name)
        if isinstance(found, Check) or (found and self.seconds_left(found)):
            return found
        need = Need(parent, name)
        is_busy = found and found.is_directory and not self._reach.is_free(need)
        if found and is_busy and await self._is_as_known(found, pid):
            return found
        async with self._reach.holding(need, pid=pid):
            if (node := self.nodes.named(parent, name)) and self.seconds_left(node):
                return node
            check = self._ledger.now()
            status = await self._reach.ask(self._reach.tree.look, (*parent.place(), name), pid=pid)
            return await self.take_in(parent, name, status, check) or check

    async def read_link(self, node: Node, pid: int) -> bytes:
        if node.body and self.seconds_left(node):
            return node.body
        async with self._reach.holding(Need(node), pid=pid):
            target = await self._reach.ask(self._reach.tree.read_link, node.place(), pid=pid)
            if node.body != target:
                node.body = target
                self.saver.save_soon(node)
        return target

    async def check(self, node: Node, pid: int = 0, afresh: bool = False) -> None:
        """Asks the origin, and then `confirm`s."""
        check = self._ledger.now()
        status = await self._reach.ask(self._reach.tree.look, node.place(), afresh, pid=pid)
        await self.confirm(node, status, check)

    async def confirm(self, node: Node, status: Status | None, check: Check) -> None:
        """Takes in what the origin has at the node's name. It may lose that name by this."""
        if node.parent is None:
            if status:
                await self.update(node, status, check)
        elif node.is_named:
            await self.take_in(node.parent, node.name, status, check)

    async def take_in(
        self, parent: Node, name: bytes, status: Status | None, check: Check
    ) -> Node | None:
        """What the origin has at that name."""
        while (node := self.nodes.named(parent, name)) and not (
            status and self._is_still(node, status)
        ):
            await self.retire(node)
            if node.is_directory and self._ledger.revalidate_seconds:
                await self._ledger.end_generation()  # Or its successor would have its names.
        if status is None:
            await self._note_absent(parent, name, check)
            return None
        if node is None:
            node = self.enter(parent, name, status)
        await self.update(node, status, check)
        return node

    def enter(self, parent: Node, name: bytes, status: Status) -> Node:
        """A directory gets the same token each time, so its names outlast its own record."""
        node = self.nodes.enter(parent, name, key_of(parent.body, name), status)
        node.known_since_ms = self._ledger.now().at_ms
        if node.is_directory:
            node.body = key_of(node.key, b"/%d" % self._ledger.state.generation)
        return node

    async def update(self, node: Node, status: Status, check: Check) -> None:
        """With a status that is known to be of the same file. Old contents are discarded."""
        old, is_same = node.status, status.version == node.status.version
        was_checked = self._ledger.stands(node.check, node.was_linked)
        node.status = status
        node.was_linked |= status.links > 1 and not node.is_directory
        node.check = check if node.is_named and not node.is_being_written else UNCHECKED
        if not is_same:
            node.has_changed, node.known_since_ms = True, self._ledger.now().at_ms
            if node.opened:
                node.opened.contents = None
        if not node.is_open and (status.number < MADE_UP or not (is_same or node.is_directory)):
            node.number = status.number
        if node.kind == stat.S_IFLNK and (not is_same or self._ledger.revalidate_seconds):
            node.body = b""
        if not (is_same and was_checked) or self._ledger.revalidate_seconds:
            self.saver.save_soon(node)
        if node.tag and (not is_same or node.is_tentative):
            await self.discard(node, old.size_bytes)

    async def discard(self, node: Node, size_bytes: int) -> None:
        """All that flash has of it; `size_bytes` is as it was kept."""
        tag, node.tag, node.is_tentative = node.tag, 0, False
        if node.is_named:
            await self._remove(node.key, size_bytes if tag else 0)

    async def retire(self, node: Node) -> None:
        """It has lost its name. Whoever has it open goes on with it."""
        tag, node.tag = node.tag, 0
        self.nodes.unname(node)
        if node.is_directory:
            await self._listings.forget(node)
        await self._remove(node.key, node.status.size_bytes if tag else 0)

    async def _is_as_known(self, directory: Node, pid: int) -> bool:
        """Stores nothing, so it needs no claim, and does not wait for a change in there."""
        status = await self._reach.ask(self._reach.tree.look, directory.place(), pid=pid)
        return bool(status and status.version == directory.status.version and directory.is_named)

    async def _recall(self, parent: Node, name: bytes) -> Node | Check | None:
        """A node, trusted or not; or a trusted absence."""
        records, key, removals = self._records, key_of(parent.body, name), -1
        while removals != records.removals:
            removals = records.removals
            record = await records.get_checked(key)
            absence = None if record and record.body else await self._absence(parent, name, record)
            if node := self.nodes.named(parent, name):
                return node
        if not (record and record.body):
            return absence
        node = self.nodes.recall(parent, name, key, record, record.tag)
        if record.tag and node.status.size_bytes <= records.small_bytes:
            self.recent[record.tag] = record.body[STATUS_BYTES:]
            if len(self.recent) > _MOST_RECENT:
                del self.recent[next(iter(self.recent))]
        return node

    async def _absence(self, parent: Node, name: bytes, record: Record | None) -> Check | None:
        """A listing that has the name overrules an older record of its absence."""
        listing = await self._listings.trusted(parent)
        lacks = listing and await self._listings.lacks(parent, listing, name)
        if listing and lacks:
            return listing.check
        if record is None or not self._ledger.seconds_left(record.check):
            return None
        is_overruled = listing and lacks is False and listing.check.at_ms >= record.check.at_ms
        return None if is_overruled else record.check

    async def _note_absent(self, parent: Node, name: bytes, check: Check) -> None:
        key = key_of(parent.body, name)
        old = None if self._ledger.revalidate_seconds else await self._records.get(key)
        if old is None or old.body or not self._ledger.stands(old.check):
            await self._records.put(key, Record(check))

    async def _remove(self, key: bytes, size_bytes: int) -> None:
        await self._records.remove(key, key + XATTRS)
        if size_bytes > self._records.small_bytes:
            await self._records.drop_pieces(key, size_bytes)

    def _is_still(self, node: Node, status: Status) -> bool:
        """Whether the node can stand for that file. Its readers must not slip into another.

        An inode number alone may be a successor's, unless the file is held open at the origin.
        """
        old = node.status
        if status.kind != node.kind:
            return False
        if not node.is_open or status.version == old.version:
            return True
        has_grown = (
            old.size_bytes < status.size_bytes and old.size_bytes <= self._records.small_bytes
        )
        is_ours = not self._ledger.stands(node.check, node.was_linked) and node.was_linked
        is_touched = (status.size_bytes, status.mtime_ns) == (old.size_bytes, old.mtime_ns)
        has_birth = status.born_ns and (is_touched or not self._ledger.revalidate_seconds)
        return status.identity == old.identity and any((node.file, has_grown, is_ours, has_birth))
