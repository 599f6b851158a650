"""Opening, reading and closing files."""

import errno
import os
import time
from dataclasses import dataclass, field
from itertools import islice

import trio

from zcachefs.errors import posix_error
from zcachefs.fuse.origin.descriptors import Descriptor
from zcachefs.fuse.origin.entries import Entries
from zcachefs.fuse.origin.ledger import UNCHECKED, Check, Ledger
from zcachefs.fuse.origin.nodes import Node, Opened
from zcachefs.fuse.origin.pieces import Changed, Pieces, Stream
from zcachefs.fuse.origin.reach import Need, Reach
from zcachefs.fuse.origin.records import Bytes, Records
from zcachefs.fuse.origin.status import STATUS_BYTES
from zcachefs.fuse.origin.tree import Opening
from zcachefs.fuse.privileges import Writer

_MOST_PATIENCE_NS = 50_000_000
"""For a large file's times to settle. Otherwise this open keeps nothing of it."""
_MOST_PROBES = 4096


@dataclass(slots=True)
class Handle:
    node: Node
    opened: Opened
    flags: int
    stream: Stream | None = None
    writer: Writer | None = None
    file: Descriptor | None = field(default=None, repr=False)
    """Its own, opened as the writer."""
    is_writing: bool = False
    """It counts among the file's writers."""
    is_unflushed: bool = False


class Files:
    def __init__(self, reach: Reach, records: Records, ledger: Ledger, entries: Entries) -> None:
        self._reach = reach
        self._records = records
        self._ledger = ledger
        self._entries = entries
        self._copies = records.copies
        self._small_bytes = records.small_bytes
        self._pieces = Pieces(reach, records, self.reader_of)

    def begin(self, node: Node, flags: int) -> Handle:
        """To be ended by `end`, whether or not the open succeeds."""
        opened = node.opened = node.opened or Opened()
        opened.users += 1
        return Handle(node, opened, flags)

    async def end(self, handle: Handle) -> None:
        """Under a claim, since a network mount does not remove an open file, but hides it."""
        node, opened = handle.node, handle.opened
        if handle.file is None and (opened.reader is None or opened.users > 1):
            self._leave(handle)
            return
        async with self._reach.holding(Need(node, is_sole=handle.is_writing)):
            closing = self._leave(handle)
            if node.tag and not self._is_small(node) and not self._records.holds(node.key):
                await self._keep_head(node)  # It is older than its pieces, which need it.
            await self._reach.calls.run(closing.clear)

    async def prepare(self, handle: Handle, pid: int) -> None:
        """For reading what is at the node's name, if that is trusted or after a check."""
        node, entries = handle.node, self._entries
        is_ready = await self._load(handle)
        if not (is_ready and entries.seconds_left(node)):
            async with self._reach.holding(Need(node, is_sole=not is_ready), pid=pid):
                is_ready = node.is_named and await self._load(handle)
                if is_ready and not entries.seconds_left(node):
                    is_ready = handle.opened.contents is not None  # Pieces will need the file.
                    if is_ready:
                        await entries.check(node, pid, afresh=True)
                        is_ready = await self._load(handle)
                if node.is_named and not is_ready:
                    await self._fetch(handle, pid)
                    return
        if (contents := handle.opened.contents) is not None:
            self._copies.count_cached(len(contents), 1)

    async def take_successor(self, handle: Handle, pid: int) -> None:
        """For a node that lost its name between a lookup and the open."""
        node, opened = handle.node, handle.opened
        if opened.handles:
            if opened.contents is None and node.file is None:
                raise posix_error(errno.ESTALE)
            return
        assert node.parent
        async with self._reach.holding(Need(node), pid=pid):
            place = *node.parent.place(), node.name
            opening = await self._reach.ask(self._reach.tree.open, place, pid=pid)
        if not opened.handles:
            opened.reader, opened.contents, node.status = opening.file, None, opening.status
            node.has_changed = True

    async def read(self, handle: Handle, offset: int, length: int) -> Bytes:
        node = handle.node
        if (contents := handle.opened.contents) is not None:
            return contents[offset : offset + length]
        if node.tag and not self._is_small(node):
            tag, handle.stream = node.tag, handle.stream or Stream()
            try:
                return await self._pieces.read(node, handle.stream, offset, length)
            except Changed:
                await self._outdate(node, tag)
        node.pages = 0
        is_readable = handle.flags & os.O_ACCMODE != os.O_WRONLY
        file = handle.file if handle.file and is_readable else await self.reader_of(node)
        if handle.opened.writers:  # Asking for the size would make NFS send what they wrote.
            data = await self._reach.calls.run(file.read, offset, length)
        else:  # The origin's own mount may pad a file that has shrunk with zeros.
            data, status = await self._reach.calls.run(self._reach.tree.read, file, offset, length)
            data = data[: max(status.size_bytes - offset, 0)] if status else data
        self._copies.count_fetched(len(data))
        return data

    async def reader_of(self, node: Node) -> Descriptor:
        """ESTALE if it was opened from the cache alone, and the origin has another by now."""
        if (opened := node.opened) and opened.reader is None:
            async with self._reach.holding(Need(node, is_sole=True)):
                if opened.reader is None and not node.is_named and node.file:
                    opened.reader = (await self._reach.ask(self._reach.tree.open, node.file)).file
                elif opened.reader is None:
                    check = self._ledger.now()
                    opening = await self._reach.ask(self._reach.tree.open, node.place())
                    await self._entries.confirm(node, opening.status, check)
                    opened.reader = opening.file if node.is_named else None
        if opened is None or opened.reader is None:
            raise posix_error(errno.ESTALE)
        return opened.reader

    async def cached_bytes(self, node: Node) -> int:
        if not node.tag:
            return 0
        if self._is_small(node):
            return len(await self._contents(node) or b"")
        total_bytes, held = 0, self._pieces.held(node)
        while batch := list(islice(held, _MOST_PROBES)):
            total_bytes += sum(batch)
            await trio.lowlevel.checkpoint()
        return total_bytes

    def _leave(self, handle: Handle) -> list[Descriptor | None]:
        """Returns what is to be closed."""
        opened, closing = handle.opened, [handle.file]
        opened.users -= 1
        opened.writers -= handle.is_writing
        if handle.file:
            opened.written.remove(handle.file)
        if not opened.users:
            closing.append(opened.reader)
            handle.node.opened = opened.reader = None
        handle.file = None
        return closing

    def _is_small(self, node: Node) -> bool:
        return node.status.size_bytes <= self._small_bytes

    async def _load(self, handle: Handle) -> bool:
        """Whether there is anything to read of this version without the origin."""
        node, opened = handle.node, handle.opened
        size_bytes = node.status.size_bytes
        if opened.writers or not (node.tag or size_bytes == 0):
            return False
        if size_bytes > self._small_bytes:
            return bool(opened.reader) or any(islice(self._pieces.held(node), _MOST_PROBES))
        if opened.contents is None:
            contents = await self._contents(node) if size_bytes else b""
            opened.contents = opened.contents if contents is None else contents
        return opened.contents is not None

    async def _contents(self, node: Node) -> Bytes | None:
        tag = node.tag
        if (contents := self._entries.recent.pop(tag, None)) is not None:
            return contents
        record = await self._records.get(node.key)
        return record.body[STATUS_BYTES:] if record and record.tag == tag == node.tag else None

    async def _fetch(self, handle: Handle, pid: int) -> None:
        node, opened = handle.node, handle.opened
        check, began_ns = self._ledger.now(), time.time_ns()
        small_bytes = -1 if opened.writers else self._small_bytes
        opening = await self._reach.ask(
            self._reach.tree.fetch, node.place(), node.status, small_bytes, pid=pid
        )
        await self._entries.confirm(node, opening.status, check)
        if not node.is_named or node.status.version != opening.status.version:
            return
        opened.reader, opened.contents = opening.file, opening.contents
        known_ns = 10**6 * (check.at_ms - node.known_since_ms - 1) if node.known_since_ms else 0
        unsettled_ns = opening.status.unsettled_ns(began_ns, max(known_ns, 0))
        if opening.contents is not None:
            await self._keep_small(node, opening, check, is_tentative=unsettled_ns > 0)
        elif unsettled_ns <= _MOST_PATIENCE_NS and not (node.tag or opened.writers):
            await self._keep_large(node, unsettled_ns)

    async def _keep_small(
        self, node: Node, opening: Opening, check: Check, is_tentative: bool
    ) -> None:
        assert opening.contents is not None
        self._copies.count_fetched(len(opening.contents), 1)
        if self._ledger.revalidate_seconds or not is_tentative:
            node.tag, node.is_tentative = node.tag or self._new_tag(node), is_tentative
            self._entries.saver.note_saved(node)
            await self._records.put(node.key, node.record(check, opening.contents))

    async def _keep_large(self, node: Node, unsettled_ns: int) -> None:
        if self._is_small(node):  # It was changing as it was read.
            return
        status = node.status
        await self._records.drop_pieces(node.key, status.size_bytes)  # Or they would count.
        if unsettled_ns:
            await trio.sleep(unsettled_ns / 1e9)
        if node.is_named and not node.tag and node.status.version == status.version:
            node.tag = self._new_tag(node)
            await self._keep_head(node)

    async def _keep_head(self, node: Node) -> None:
        self._entries.saver.note_saved(node)
        await self._records.put(node.key, node.record(node.check), indexed=True)

    async def _outdate(self, node: Node, tag: int) -> None:
        """It was changed in place. Its readers now see what they would at the origin."""
        async with self._reach.holding(Need(node, is_sole=True)):
            if node.tag == tag:
                node.check = UNCHECKED
                await self._entries.discard(node, node.status.size_bytes)

    def _new_tag(self, node: Node) -> int:
        is_fresh, node.is_fresh = node.is_fresh, False
        return node.id if is_fresh else self._entries.nodes.new_tag()
