"""The FUSE handlers that work on an origin's names and directories."""

import errno
import stat
from collections.abc import Sequence

import trio
from pyfuse3 import EntryAttributes, FUSEError, ReaddirToken, RequestContext

from zcachefs.cache.copies import Copies
from zcachefs.cache.namespace import Namespace
from zcachefs.fuse.filesystem import Filesystem
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.origin.calls import HUNG_SECONDS
from zcachefs.fuse.origin.changes import Changes
from zcachefs.fuse.origin.entries import Entries
from zcachefs.fuse.origin.files import Files
from zcachefs.fuse.origin.kernel import FILE_SECONDS, reply_of
from zcachefs.fuse.origin.ledger import Ledger
from zcachefs.fuse.origin.listings import Listings, Reader
from zcachefs.fuse.origin.nodes import Node
from zcachefs.fuse.origin.reach import Need, Reach
from zcachefs.fuse.origin.records import Records
from zcachefs.fuse.origin.settings import Settings
from zcachefs.fuse.origin.tree import Tree
from zcachefs.fuse.privileges import Writer
from zcachefs.fuse.replies import absence
from zcachefs.fuse.withdrawals import withdraw_attributes
from zcachefs.limits import MAX_NAME_BYTES

_LAST_FLUSH_SECONDS = 5


class NameOperations(Filesystem):
    most_requests, most_background = 4096, 2048  # Those that hang must leave room for the others.

    def __init__(self, namespace: Namespace, tree: Tree, settings: Settings) -> None:
        super().__init__()
        copies = Copies(namespace)
        self._reach = reach = Reach(tree)
        self._ledger = ledger = Ledger(
            copies, tree.identity, tree.path, settings.revalidate_seconds, settings.discard_cached
        )
        self._records = records = Records(copies, ledger)
        self._listings = Listings(reach, records, ledger)
        self._entries = entries = Entries(reach, records, ledger, self._listings)
        self._files = Files(reach, records, ledger, entries)
        self._changes = Changes(reach, records, ledger, entries, self._listings)
        self._changes.refusal = errno.EROFS * settings.read_only
        self._nodes = entries.nodes
        self._readers: dict[int, Reader] = {}

    @property
    def waited_seconds(self) -> float:
        """For the origin, by the oldest call under way. From any thread."""
        return self._reach.calls.waited_seconds

    async def attend(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as nursery:
            self._reach.calls.start(nursery)
            nursery.start_soon(self._entries.saver.keep_saving)
            nursery.start_soon(self._ledger.settle_when_quiet, self._flush_origin)
            task_status.started()

    async def wind_down(self) -> None:
        """What a hung origin leaves unsettled, the next start doubts."""
        self._changes.refusal = self._changes.refusal or errno.EIO
        while self._ledger.under_way and self.waited_seconds < HUNG_SECONDS:
            await trio.sleep(0.01)
        await self._entries.saver.save_all()
        with trio.move_on_after(_LAST_FLUSH_SECONDS * (self.waited_seconds < HUNG_SECONDS)):
            await self._ledger.settle(self._flush_origin)
        self._reach.calls.give_up()

    @guarded
    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        directory = self._nodes[parent]
        if len(name) > MAX_NAME_BYTES:
            raise FUSEError(errno.ENAMETOOLONG)
        if not directory.is_named:
            raise FUSEError(errno.ESTALE)
        found = await self._entries.look_up(directory, name, ctx.pid)
        if isinstance(found, Node):
            return self._reply(found)
        return absence(min(self._ledger.seconds_left(found), FILE_SECONDS))

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        """`Nodes` goes by use instead."""

    @guarded
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return await self._entries.read_link(self._nodes[inode], ctx.pid)

    @guarded
    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent, name, ctx, mode, rdev=rdev)

    @guarded
    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent, name, ctx, mode)

    @guarded
    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent, name, ctx, stat.S_IFLNK, target=target)

    @guarded
    async def link(
        self, inode: int, parent: int, name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        node = self._nodes[inode]
        new = await self._changes.link(node, (self._nodes[parent], name), Writer.of(ctx))
        withdraw_attributes(node.id)
        return self._reply(new)

    @guarded
    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._changes.remove((self._nodes[parent], name), Writer.of(ctx), False)

    @guarded
    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._changes.remove((self._nodes[parent], name), Writer.of(ctx), True)

    @guarded
    async def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        old, new = (self._nodes[parent], name), (self._nodes[new_parent], new_name)
        await self._changes.rename(old, new, Writer.of(ctx), flags)

    @guarded
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        number, directory = self._new_handle(), self._nodes[inode]
        if directory.status.links and not directory.is_named:
            raise FUSEError(errno.ESTALE)
        directory.holds += 1
        self._readers[number] = Reader(self._listings, directory, ctx.pid)
        return number

    @guarded
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        await self._readers[fh].read(start_id, token)

    async def releasedir(self, fh: int) -> None:
        self._readers.pop(fh).directory.holds -= 1

    @guarded
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        directory = self._readers[fh].directory
        async with self._reach.holding(Need(directory)):
            await self._reach.ask(self._reach.tree.sync_directory, directory.place())

    def _reply(self, node: Node) -> EntryAttributes:
        return reply_of(node, self._entries.seconds_left(node))

    async def _make(
        self,
        parent: int,
        name: bytes,
        ctx: RequestContext,
        mode: int,
        rdev: int = 0,
        target: bytes = b"",
    ) -> EntryAttributes:
        place = self._nodes[parent], name
        return self._reply(await self._changes.make(place, Writer.of(ctx), mode, rdev, target))

    async def _flush_origin(self) -> None:
        await self._reach.ask(self._reach.tree.sync)
