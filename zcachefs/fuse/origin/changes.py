"""Changes, which reach the origin before they are answered. Nothing that they write is kept."""

import errno
import operator
import os
import stat
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import pyfuse3

from zcachefs.concurrency.claims import Claims
from zcachefs.errors import posix_error
from zcachefs.fuse.origin.edits import Edits
from zcachefs.fuse.origin.entries import Entries
from zcachefs.fuse.origin.files import Handle
from zcachefs.fuse.origin.ledger import UNCHECKED, Ledger
from zcachefs.fuse.origin.listings import Listings
from zcachefs.fuse.origin.nodes import Node
from zcachefs.fuse.origin.reach import Need, Reach
from zcachefs.fuse.origin.records import XATTRS, Records, key_of
from zcachefs.fuse.origin.status import Status
from zcachefs.fuse.origin.tree import Opening, Place
from zcachefs.fuse.privileges import Writer

Result = TypeVar("Result")
Name = tuple[Node, bytes]
"""A directory, and a name in it."""


class Changes:
    def __init__(
        self, reach: Reach, records: Records, ledger: Ledger, entries: Entries, listings: Listings
    ) -> None:
        self._reach = reach
        self._records = records
        self._ledger = ledger
        self._entries = entries
        self._listings = listings
        self._nodes = entries.nodes
        self._edits = Edits(reach.tree)
        self.refusal = 0
        """The error that every change gets, if any."""

    # Names

    async def create(
        self, name: Name, writer: Writer, flags: int, mode: int
    ) -> tuple[Node, Opening]:
        parent = name[0]
        async with self._changing(names=[name]):
            place = _place_of(name)
            opening = await self._edit([parent], self._edits.create, place, writer, flags, mode)
            await self._vacate(name)
            return self._entries.enter(*name, opening.status), opening

    async def make(self, name: Name, writer: Writer, mode: int, rdev: int, target: bytes) -> Node:
        parent = name[0]
        async with self._changing(names=[name]):
            check, place = self._ledger.now(), _place_of(name)
            status = await self._edit([parent], self._edits.make, place, writer, mode, rdev, target)
            await self._vacate(name)
            node = await self._entries.take_in(*name, status, check)
        assert node
        return node

    async def link(self, node: Node, name: Name, writer: Writer) -> Node:
        parent = name[0]
        async with self._changing(node, names=[name]):
            place = _place_of(name)
            status = await self._edit(
                [parent], self._edits.link, node.target(), node.kind, place, writer
            )
            await self._entries.update(node, status, UNCHECKED)
            await self._vacate(name)
            new = self._entries.enter(*name, status)
            new.number, new.was_linked = node.number, True
            node.was_linked = True  # Whatever the origin says: sshfs shows one link.
            return new

    async def remove(self, name: Name, writer: Writer, is_directory: bool) -> None:
        parent = name[0]
        async with self._changing(names=[name], unnames=True):
            place = _place_of(name)
            await self._edit([parent], self._edits.remove, place, writer, is_directory)
            await self._vacate(name)

    async def rename(self, old: Name, new: Name, writer: Writer, flags: int) -> None:
        nodes = self._nodes
        async with self._changing(names=[old, new], unnames=True):
            moves = [(nodes.named(*old), new)]
            moves += [(nodes.named(*new), old)] if flags & pyfuse3.RENAME_EXCHANGE else []
            if any(node and node.is_directory for node, _ in moves):
                await self._ledger.end_generation()
            places = _place_of(old), _place_of(new)
            await self._edit([*{old[0], new[0]}], self._edits.rename, *places, writer, flags)
            moved = [(node, to) for node, to in moves if node and node.is_named]
            replaced = None if len(moves) > 1 else nodes.named(*new)
            if replaced:
                await self._vacate(new)
            for node, _ in moved:
                nodes.unname(node)
            for node, to in moved:
                if other := nodes.named(*to):
                    nodes.unname(other)
                nodes.rename(node, *to)
                self._entries.saver.save_soon(node)  # A directory's token goes with it.

    # Files

    async def open(self, handle: Handle, writer: Writer) -> None:
        """One that can read too may never write, so its file stays cached until it does."""
        node, flags = handle.node, handle.flags
        is_eager = flags & os.O_TRUNC or flags & os.O_ACCMODE == os.O_WRONLY
        if self.refusal:
            raise posix_error(self.refusal)
        async with self._changing(node) if is_eager else self._reach.holding(Need(node)):
            was_named = node.is_named
            target = node.place() if was_named else node.target()
            check = self._ledger.now()
            opening = await self._reach.ask(self._edits.open, target, writer, flags)
            await self._entries.confirm(node, opening.status, check)
            if was_named and not node.is_named:
                raise posix_error(errno.ESTALE)
            self.attach(handle, opening, writer, is_writing=bool(is_eager))

    def attach(self, handle: Handle, opening: Opening, writer: Writer, is_writing: bool) -> None:
        handle.file, handle.writer = opening.file, writer._replace(pid=0)
        handle.opened.written.append(opening.file)
        handle.opened.order = handle.opened.order or Claims(operator.or_)
        if is_writing:
            handle.is_unflushed = True
            self._count_as_writer(handle)

    async def write(self, handle: Handle, offset: int, data: bytes) -> int:
        node, file, writer = handle.node, handle.file, handle.writer
        if file is None or writer is None:
            raise posix_error(errno.EBADF)
        if not handle.is_writing:
            async with self._changing(node):
                self._count_as_writer(handle)
        handle.is_unflushed = True
        async with self._noting([node]):
            return await self._reach.calls.run(self._edits.write, file, writer, offset, data)

    async def set_attributes(
        self, node: Node, handle: Handle | None, writer: Writer, changes: Mapping[str, int]
    ) -> None:
        async with self._changing(node):
            if "size_bytes" in changes and node.opened:
                node.opened.contents = None
            own = handle.file if handle else None
            status = await self._reach.ask(
                self._edits.set_attributes, own or node.target(), node.kind, writer, changes, own
            )
            await self._entries.update(node, status, UNCHECKED)

    async def set_xattr(self, node: Node, writer: Writer, name: bytes, value: bytes | None) -> None:
        async with self._changing(node):
            await self._reach.ask(
                self._edits.set_xattr, node.target(), node.kind, writer, name, value
            )

    @asynccontextmanager
    async def _changing(
        self, node: Node | None = None, names: list[Name] | None = None, unnames: bool = False
    ) -> AsyncIterator[None]:
        """Claims the node, the names and their directories, and takes them all off flash."""
        names = names or []
        own = [node] if node else []
        needs = [Need(each, is_sole=True) for each in (*own, *(parent for parent, _ in names))]
        needs += [Need(*name, is_sole=True) for name in names]
        if unnames:
            known = (self._nodes.named(*name) for name in names)
            needs += [Need(each, moves=each.is_directory) for each in known if each]
        async with self._reach.holding(*needs):
            for parent, _ in names:
                parent.place()  # Its key may be another's by now.
            found = [self._nodes.named(*name) for name in names]
            nodes = own + [each for each in found if each]
            async with self._noting(nodes, is_unknown=unnames and found[0] is None):
                for each in nodes:
                    await self._withdraw(each, keeps_token=each is node)
                for parent, name in names:
                    key = key_of(parent.body, name)
                    await self._records.remove(key, key + XATTRS)
                    await self._listings.forget(parent)
                    await self._records.put(parent.key, parent.record(UNCHECKED))
                try:
                    yield
                except BaseException:
                    found = [self._nodes.named(*name) for name in names]
                    for each in (*nodes, *filter(None, found), *(parent for parent, _ in names)):
                        each.check = UNCHECKED
                    raise
                finally:
                    for each in nodes:
                        each.check = UNCHECKED

    @asynccontextmanager
    async def _noting(self, nodes: list[Node], is_unknown: bool = False) -> AsyncIterator[None]:
        """Afterwards no check stands of another name that those files may have."""
        if self.refusal:
            raise posix_error(self.refusal)
        were_nameless = any(node.was_linked and not node.is_named for node in nodes)
        async with self._ledger.changing():
            try:
                yield
            finally:
                if were_nameless:  # Its last name would not show as a link.
                    self._ledger.end_era()
                elif is_unknown or any(node.was_linked for node in nodes):
                    self._ledger.end_links_era()

    async def _withdraw(self, node: Node, keeps_token: bool) -> None:
        """Whoever has it open from the cache alone gets the origin's file, while that is theirs."""
        await self._entries.discard(node, node.status.size_bytes)
        if node.is_directory and keeps_token and node.is_named:
            await self._records.put(node.key, node.record(UNCHECKED))
        opened = node.opened
        if opened and node.is_open and not opened.reader and opened.users > len(opened.written):
            with suppress(OSError):
                opening = await self._reach.ask(self._reach.tree.open, node.target())
                if opening.status.version == node.status.version:
                    opened.reader, node.status = opening.file, opening.status

    async def _edit(
        self, parents: list[Node], edit: Callable[..., Result], *args: object
    ) -> Result:
        """Makes the edit and learns what that made of its directories, so they need no check."""
        tree, check = self._reach.tree, self._ledger.now()
        places = [parent.place() for parent in parents]

        def edit_and_look() -> tuple[Result, list[Status | None]]:
            result = edit(*args)
            with suppress(OSError):
                return result, [tree.look(place) for place in places]
            return result, [None] * len(places)

        result, statuses = await self._reach.ask(edit_and_look)
        for parent, status in zip(parents, statuses, strict=True):
            parent.check = UNCHECKED
            if status and status.kind == stat.S_IFDIR:
                await self._entries.update(parent, status, check)
        return result

    async def _vacate(self, name: Name) -> None:
        """Retires whatever node had the name before the edit."""
        while node := self._nodes.named(*name):
            node.status = node.status._replace(links=0)
            await self._entries.retire(node)

    def _count_as_writer(self, handle: Handle) -> None:
        if not handle.is_writing:
            handle.is_writing = True
            handle.opened.writers += 1
        handle.opened.contents, handle.node.check, handle.node.pages = None, UNCHECKED, 0


def _place_of(name: Name) -> Place:
    return *name[0].place(), name[1]
