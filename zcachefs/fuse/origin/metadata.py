"""The FUSE handlers that work on an origin's attributes, the extended ones included."""

import errno
import json
import stat
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from time import monotonic

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FUSEError, RequestContext, SetattrFields

from zcachefs.cache.namespace import Namespace
from zcachefs.fuse.filesystem import USER_XATTRS
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.origin.calls import HUNG_SECONDS
from zcachefs.fuse.origin.files import Handle
from zcachefs.fuse.origin.ledger import UNCHECKED
from zcachefs.fuse.origin.names import NameOperations
from zcachefs.fuse.origin.nodes import Node
from zcachefs.fuse.origin.reach import Need
from zcachefs.fuse.origin.records import XATTRS, Record
from zcachefs.fuse.origin.settings import (
    CACHED_XATTR,
    CAPACITY_XATTR,
    DEPARTURES_XATTR,
    OWN_XATTRS,
    Settings,
)
from zcachefs.fuse.origin.tree import Tree
from zcachefs.fuse.privileges import Writer
from zcachefs.fuse.setattr import changes_of
from zcachefs.limits import MAX_NAME_BYTES

_PATIENCE_SECONDS = 1.0
"""For what is asked of the mountpoint itself, so that `df` and `umount` do not hang."""
_FOLLOW_SECONDS, _GLIMPSE_SECONDS = 1.0, 0.05
"""Between looks at a file that is open for reading; and the most that a reader waits for one."""
_USAGE_FIELDS = "bsize", "frsize", "blocks", "bfree", "bavail", "files", "ffree", "favail"


class MetadataOperations(NameOperations):
    def __init__(self, namespace: Namespace, tree: Tree, settings: Settings) -> None:
        super().__init__(namespace, tree, settings)
        self._handles: dict[int, Handle] = {}
        self._looks: dict[object, trio.Event] = {}
        self._usage = tree.first_usage
        self._usage_check, self._usage_changes = self._ledger.now(), 0

    @guarded
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        node = self._nodes[inode]
        if self._entries.seconds_left(node):
            pass
        elif node.parent is None:
            await self._glance(node, partial(self._refresh, node), _PATIENCE_SECONDS)
        elif node.opened and node.is_open and self._ledger.stands(node.check, node.was_linked):
            if (now := monotonic()) > node.opened.looked_at + _FOLLOW_SECONDS:
                node.opened.looked_at = now
                await self._glance(node, partial(self._refresh, node), _GLIMPSE_SECONDS)
        else:
            await self._refresh(node, ctx.pid)
            if node.status.links and not (node.is_named or node.is_open):
                raise FUSEError(errno.ESTALE)
        return self._reply(node)

    @guarded
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        node = self._nodes[inode]
        changes = changes_of(attr, fields, node.kind)
        if fields.update_size:
            changes["size_bytes"] = attr.st_size
        handle = None if fh is None else self._handles.get(fh)
        await self._changes.set_attributes(node, handle, Writer.of(ctx), changes)
        return self._reply(node)

    @guarded
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        """The origin's, since that is what a write can fill."""
        ledger = self._ledger
        if self._usage_changes != ledger.begun or not ledger.seconds_left(self._usage_check):
            await self._glance(None, self._refresh_usage, _PATIENCE_SECONDS)
        reply = pyfuse3.StatvfsData()
        for name in _USAGE_FIELDS:
            setattr(reply, f"f_{name}", getattr(self._usage, f"f_{name}") % (1 << 64))
        reply.f_namemax = min(self._usage.f_namemax, MAX_NAME_BYTES) or MAX_NAME_BYTES
        return reply

    @guarded
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        if name == CACHED_XATTR:
            return b"%d" % await self._files.cached_bytes(self._nodes[inode])
        if name == CAPACITY_XATTR:
            return b"%d" % self._records.copies.capacity_bytes
        if name == DEPARTURES_XATTR:
            return b"%d" % self._records.copies.cache.engine.counters.departures()
        is_users = name.startswith(USER_XATTRS)
        value = (await self._xattrs(self._nodes[inode], ctx.pid)).get(name) if is_users else None
        if value is None:
            raise FUSEError(pyfuse3.ENOATTR)
        return value

    @guarded
    async def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return list(await self._xattrs(self._nodes[inode], ctx.pid))

    @guarded
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._set_xattr(inode, name, value, ctx)

    @guarded
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._set_xattr(inode, name, None, ctx)

    async def _refresh(self, node: Node, pid: int = 0) -> None:
        """A descriptor says nothing of the name, so it makes no check."""
        reach = self._reach
        async with reach.holding(Need(node), pid=pid):
            if file := node.file:
                status = await reach.calls.run(reach.tree.status_by_now, file, pid=pid)
                if status and status.version != node.status.version:
                    await self._entries.update(node, status, UNCHECKED)
            elif node.is_named:
                await self._entries.check(node, pid)

    async def _refresh_usage(self) -> None:
        check, changes = self._ledger.now(), self._ledger.begun
        self._usage = await self._reach.ask(self._reach.tree.usage)
        self._usage_check, self._usage_changes = check, changes

    async def _glance(
        self, what: object, look: Callable[[], Awaitable[None]], most_seconds: float
    ) -> None:
        """Starts a look unless one is under way, which goes on in the background if it is slow."""

        async def run() -> None:
            try:
                await look()
            finally:
                self._looks.pop(what).set()

        if what not in self._looks:
            self._looks[what] = trio.Event()
            self._reach.calls.spawn(run)
        with trio.move_on_after(most_seconds * (self.waited_seconds < HUNG_SECONDS)):
            await self._looks[what].wait()

    async def _xattrs(self, node: Node, pid: int) -> dict[bytes, bytes]:
        """Kept only once they are asked for, which most programs never do."""
        if node.kind not in (stat.S_IFREG, stat.S_IFDIR):
            return {}
        keeps = self._ledger.revalidate_seconds > 0
        record = await self._records.get(node.key + XATTRS) if keeps and node.is_named else None
        if record and self._ledger.seconds_left(record.check, node.was_linked):
            pairs = json.loads(bytes(record.body))
            return {name.encode("latin-1"): value.encode("latin-1") for name, value in pairs}
        async with self._reach.holding(Need(node), pid=pid):
            check, xattrs = self._ledger.now(), self._reach.tree.xattrs
            found = await self._reach.ask(xattrs, node.target(), node.kind, pid=pid)
            if keeps and node.is_named:
                pairs = [[each.decode("latin-1") for each in pair] for pair in found.items()]
                await self._records.put(
                    node.key + XATTRS, Record(check, json.dumps(pairs).encode())
                )
        return found

    async def _set_xattr(
        self, inode: int, name: bytes, value: bytes | None, ctx: RequestContext
    ) -> None:
        if not name.startswith(USER_XATTRS) or name in OWN_XATTRS:
            raise FUSEError(errno.ENOTSUP)
        await self._changes.set_xattr(self._nodes[inode], Writer.of(ctx), name, value)
