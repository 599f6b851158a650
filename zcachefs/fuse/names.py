"""The FUSE handlers that work on names and directories."""

import errno
import stat
from collections import deque
from collections.abc import Sequence

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FUSEError, ReaddirToken, RequestContext

from zcachefs.cache.attributes import Attributes
from zcachefs.cache.directories import Folder
from zcachefs.cache.files import OpenFile
from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency.offload import call
from zcachefs.fuse.filesystem import Filesystem
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.holder import Holder
from zcachefs.fuse.inodes import Inode, Inodes
from zcachefs.fuse.kernel import KernelCache
from zcachefs.fuse.listings import Listing
from zcachefs.fuse.lookups import Lookups, is_special
from zcachefs.limits import MAX_NAME_BYTES

_FORGOTTEN_A_TURN = 256
"""So many inodes are forgotten before other tasks get their turn."""


class NameOperations(Filesystem):
    def __init__(self, namespace: Namespace) -> None:
        super().__init__()
        self._namespace = namespace
        self._tree = namespace.engine.tree
        self._inodes = Inodes()
        self.holder = Holder(namespace, self._inodes)
        self.kernel = KernelCache(namespace, self._inodes)
        self._lookups = Lookups(namespace, self._inodes, self.holder, self.kernel)
        self._listings: dict[int, Listing] = {}
        self._removed: dict[int, Folder] = {}
        """Directories that the kernel has yet to forget, since someone is in them."""
        self._forgotten: deque[tuple[int, int]] = deque()

    async def attend(self, task_status: trio.TaskStatus[None]) -> None:
        self.kernel.start()
        task_status.started()
        await self.holder.end_leases()

    async def wind_down(self) -> None:
        await trio.to_thread.run_sync(self.kernel.stop)

    @guarded
    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        folder = self._folder(parent)
        if child := folder.children.get(name):
            self._tree.use(child)
            return self.kernel.of_folder(child)
        if len(name) > MAX_NAME_BYTES:
            raise FUSEError(errno.ENAMETOOLONG)
        return await self._lookups.look_up(folder, name, ctx.pid)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        """A kernel that is short of memory forgets tens of thousands, in many requests at once.

        Files can wait their turn, since their lookups are counted, so the first task does all.
        """
        for number, _ in inode_list:
            self._removed.pop(number, None)
        queue, is_first = self._forgotten, not self._forgotten
        queue += inode_list
        done = 0
        while is_first and queue:
            if (inode := self._inodes.forget(*queue[0])) and inode.holds:
                await self.holder.forget(inode)
            if (done := done + 1) % _FORGOTTEN_A_TURN == 0:
                await trio.lowlevel.checkpoint()
            queue.popleft()  # Only now, so that no other task finds it empty.

    @guarded
    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        folder = self._folder(parent)
        attributes = self._new_attributes(folder, mode, ctx).replace(rdev=rdev)
        return await self._make_whole(folder, name, attributes, b"")

    @guarded
    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        folder = self._folder(parent)
        attributes = self._new_attributes(folder, stat.S_IFLNK | 0o777, ctx)
        return await self._make_whole(folder, name, attributes, target)

    @guarded
    async def link(
        self, inode: int, parent: int, name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        folder, node = self._folder(parent), self._inodes[inode]
        async with self.holder.holding(node, ctx.pid) as file:
            await call(self._namespace.link, file, folder, name)
        self._inodes.enter(folder, name, node.last_entry)
        self._made(folder, name)
        return self._lookups.reply(node, folder, name)

    @guarded
    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        folder = self._folder(parent)
        await call(self._namespace.remove_file, folder, name)
        self._inodes.unlink(folder, name)
        self._namespace.touch_directory(folder)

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
        old, new = (self._folder(parent), name), (self._folder(new_parent), new_name)
        if flags == pyfuse3.RENAME_EXCHANGE:
            async with self.holder.steadying(old), self.holder.steadying(new):
                await call(self._namespace.exchange, *old, *new)
                self._inodes.rename((old, new), (new, old))
        elif flags & ~pyfuse3.RENAME_NOREPLACE:  # The kernel has seen to that one.
            raise FUSEError(errno.EINVAL)
        else:
            replaced = new[0].children.get(new_name)
            async with self.holder.steadying(old):
                await call(self._namespace.rename, *old, *new)
                self._inodes.rename((old, new))
            if replaced and replaced.removed:
                self._removed[replaced.id] = replaced
        self._namespace.touch_directory(old[0])
        self._made(*new)

    @guarded
    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        folder = self._folder(parent)
        mode = stat.S_IFDIR | stat.S_IMODE(mode) | folder.attributes.mode & stat.S_ISGID
        attributes = self._new_attributes(folder, mode, ctx)
        child = await call(self._namespace.make_directory, folder, name, attributes)
        self._made(folder, name)
        return self.kernel.of_folder(child)

    @guarded
    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        folder = self._folder(parent)
        if (child := folder.children.get(name)) is None:
            raise FUSEError(errno.ENOENT)
        await call(self._namespace.remove_directory, child)
        self._removed[child.id] = child
        self._namespace.touch_directory(folder)

    @guarded
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        number, folder = self._new_handle(), self._folder(inode)
        self._listings[number] = Listing(
            self._namespace, self._inodes, self.kernel, self._lookups, folder
        )
        return number

    @guarded
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        await self._listings[fh].read(start_id, token)

    async def releasedir(self, fh: int) -> None:
        self._listings.pop(fh).close()

    @guarded
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await call(self._namespace.sync)

    def _folder(self, number: int) -> Folder:
        if (folder := self._tree.by_id.get(number) or self._removed.get(number)) is None:
            raise FUSEError(errno.ENOENT)
        self._tree.use(folder)
        return folder

    def _made(self, folder: Folder, name: bytes) -> None:
        self._namespace.touch_directory(folder)
        self._lookups.misses.made(folder, name)

    def _new_attributes(self, folder: Folder, mode: int, ctx: RequestContext) -> Attributes:
        gid = folder.attributes.gid if folder.attributes.mode & stat.S_ISGID else ctx.gid
        return Attributes(mode, ctx.uid, gid, self._namespace.engine.wall_ns())

    async def _make_open(
        self, folder: Folder, name: bytes, attributes: Attributes, exclusive: bool
    ) -> tuple[Inode, OpenFile]:
        file = await call(self._namespace.create, folder, name, attributes, exclusive)
        inode = self._inodes.enter(folder, name, file.entry)
        self.holder.adopt(inode, file)
        self._made(folder, name)
        return inode, file

    async def _make_whole(
        self, folder: Folder, name: bytes, attributes: Attributes, content: bytes
    ) -> EntryAttributes:
        inode, file = await self._make_open(folder, name, attributes, True)
        try:
            if content:
                await call(file.write, 0, content)
            await call(file.commit)
        except BaseException:
            self._inodes.forget(inode.number, 1)
            await self.holder.let_go(inode)
            raise
        await (self.holder.keep if is_special(attributes.mode) else self.holder.let_go)(inode)
        return self._lookups.reply(inode, folder, name)
