"""The FUSE handlers that work on names and directories."""

import errno
import stat
import time
from collections.abc import Sequence
from itertools import count

import pyfuse3
from pyfuse3 import EntryAttributes, FUSEError, ReaddirToken, RequestContext

from zcachefs.cache.attributes import Attributes
from zcachefs.cache.directories import Folder
from zcachefs.cache.files import OpenFile
from zcachefs.cache.namespace import MAX_NAME_BYTES, Namespace
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.handles import Holder
from zcachefs.fuse.inodes import Inode, Inodes
from zcachefs.fuse.kernel import KernelCache
from zcachefs.fuse.listings import Listing
from zcachefs.fuse.misses import Misses
from zcachefs.offload import call


class NameOperations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, namespace: Namespace) -> None:
        super().__init__()
        self._namespace = namespace
        self._tree = namespace.engine.tree
        self._inodes = Inodes()
        self._holder = Holder(namespace)
        self._misses = Misses(namespace)
        self._listings: dict[int, Listing] = {}
        self._new_handle = count(1).__next__
        self.kernel = KernelCache(namespace, self._inodes)

    @guarded
    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        folder = self._folder(parent)
        if child := folder.children.get(name):
            self._tree.use(child)
            return self.kernel.of_folder(child)
        if len(name) > MAX_NAME_BYTES:
            raise FUSEError(errno.ENAMETOOLONG)
        entry = await call(self._namespace.stat, folder, name)
        if entry is None:
            self._misses.absent(folder, name)
            raise FUSEError(errno.ENOENT)
        inode = self._inodes.for_entry(folder, name, entry)
        inode.lookups += 1
        self.kernel.trim()
        return self.kernel.of_file(inode, inode.file.entry if inode.file else entry)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            self._inodes.forget(number, lookups)

    @guarded
    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        if not stat.S_ISREG(mode):
            raise FUSEError(errno.EPERM)
        return await self._make_whole(parent, name, mode, b"", ctx)

    @guarded
    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make_whole(parent, name, stat.S_IFLNK | 0o777, target, ctx)

    async def link(
        self, inode: int, parent: int, name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        raise FUSEError(errno.EPERM)  # What link(2) gives where there are no hard links.

    @guarded
    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        folder = self._folder(parent)
        await call(self._namespace.unlink, folder, name)
        self._inodes.unlink(folder, name)
        self._touch(folder)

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
        if flags & ~pyfuse3.RENAME_NOREPLACE:  # The kernel has seen to that one.
            raise FUSEError(errno.EINVAL)
        folder, new_folder = self._folder(parent), self._folder(new_parent)
        inode = self._inodes.named(folder, name)
        if inode is None or name in folder.children:
            await call(self._namespace.rename, folder, name, new_folder, new_name)
        else:
            async with self._holder.holding(inode):
                await call(self._namespace.rename, folder, name, new_folder, new_name)
                self._inodes.rename(inode, new_folder, new_name)
        self._touch(folder)
        self._touch(new_folder)
        self._misses.made(new_folder, new_name)

    @guarded
    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        folder = self._folder(parent)
        mode = stat.S_IFDIR | stat.S_IMODE(mode) | folder.attributes.mode & stat.S_ISGID
        attributes = _new_attributes(folder, mode, ctx)
        child = await call(self._namespace.make_directory, folder, name, attributes)
        self._touch(folder)
        self._misses.made(folder, name)
        return self.kernel.of_folder(child)

    @guarded
    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        folder = self._folder(parent)
        if name not in folder.children:
            raise FUSEError(errno.ENOENT)
        await call(self._namespace.remove_directory, folder.children[name])
        self._touch(folder)

    @guarded
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        number = self._new_handle()
        folder = self._folder(inode)
        self._listings[number] = Listing(self._namespace, self._inodes, self.kernel, folder)
        return number

    @guarded
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        await self._listings[fh].read(start_id, token)

    async def releasedir(self, fh: int) -> None:
        self._listings.pop(fh, None)

    @guarded
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await call(self._namespace.sync)

    def _folder(self, number: int) -> Folder:
        if (folder := self._tree.by_id.get(number)) is None:
            raise FUSEError(errno.ENOENT)
        self._tree.use(folder)
        return folder

    def _touch(self, folder: Folder) -> None:
        self._namespace.touch_directory(folder, time.time_ns())

    async def _make_open(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> tuple[Inode, OpenFile]:
        folder = self._folder(parent)
        file = await call(self._namespace.create, folder, name, _new_attributes(folder, mode, ctx))
        inode = self._inodes.add(folder, name, 0)
        inode.file, inode.lookups = file, 1
        self._touch(folder)
        self._misses.made(folder, name)
        self.kernel.trim()
        return inode, file

    async def _make_whole(
        self, parent: int, name: bytes, mode: int, content: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        inode, file = await self._make_open(parent, name, mode, ctx)
        try:
            await call(file.write, 0, content)
        finally:
            await self._holder.let_go(inode, file)
        return self.kernel.of_file(inode, file.entry)


def _new_attributes(folder: Folder, mode: int, ctx: RequestContext) -> Attributes:
    gid = folder.attributes.gid if folder.attributes.mode & stat.S_ISGID else ctx.gid
    return Attributes(mode, ctx.uid, gid, time.time_ns())
