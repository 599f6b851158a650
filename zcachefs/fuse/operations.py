"""The FUSE handlers that work on contents and attributes."""

import errno
import os
import re
import stat
from collections.abc import Sequence

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext, SetattrFields

from zcachefs.cache.attributes import Attributes
from zcachefs.cache.files import OpenFile
from zcachefs.cache.namespace import MAX_NAME_BYTES, Namespace
from zcachefs.cache.stats import statistics
from zcachefs.fuse import ttl
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.handles import Handle
from zcachefs.fuse.inodes import FIRST_FILE, Inode
from zcachefs.fuse.names import NameOperations
from zcachefs.offload import call

_BLOCK_BYTES = 4096
_EMPTY_FILE_BYTES = 64
_KERNEL = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
_DIRECT_WRITES_ARE_COHERENT = _KERNEL >= (6, 6)
"""Such writes save a copy and a round trip each; before 6.6 they left readers' pages stale."""


class Operations(NameOperations):
    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace)
        self._handles: dict[int, Handle] = {}

    @guarded
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        if inode < FIRST_FILE:
            return self.kernel.of_folder(self._folder(inode))
        node = self._inodes[inode]
        return self.kernel.of_file(node, await self._holder.entry(node))

    @guarded
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        def changed(old: Attributes) -> Attributes:
            return old._replace(
                mode=stat.S_IFMT(old.mode)
                | stat.S_IMODE(attr.st_mode if fields.update_mode else old.mode),
                uid=attr.st_uid if fields.update_uid else old.uid,
                gid=attr.st_gid if fields.update_gid else old.gid,
                mtime_ns=attr.st_mtime_ns if fields.update_mtime else old.mtime_ns,
            )

        if inode < FIRST_FILE:
            folder = self._folder(inode)
            await call(self._namespace.update_directory, folder, changed(folder.attributes))
            return self.kernel.of_folder(folder)
        node = self._inodes[inode]
        async with self._holder.holding(node) as file:
            if fields.update_size:
                await call(file.truncate, attr.st_size)
            if (attributes := changed(file.attributes)) != file.attributes:
                await call(file.update, attributes)
        return self.kernel.of_file(node, file.entry)

    @guarded
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        async with self._holder.holding(self._inodes[inode]) as file:
            return await call(file.read, 0, file.size_bytes)

    @guarded
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        node, file = await self._make_open(parent, name, stat.S_IFREG | stat.S_IMODE(mode), ctx)
        return await self._opened(node, file, flags), self.kernel.of_file(node, file.entry)

    @guarded
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        node = self._inodes[inode]
        reads = flags & os.O_ACCMODE != os.O_WRONLY and not flags & os.O_TRUNC
        file = await self._holder.hold(node, use=reads, by_name=True)
        try:
            if flags & os.O_TRUNC:
                await call(file.truncate, 0)
        except BaseException:
            await self._holder.let_go(node, file)
            raise
        return await self._opened(node, file, flags)

    @guarded
    async def read(self, fh: int, off: int, size: int) -> bytes:
        return await call(self._handles[fh].file.read, off, size)

    @guarded
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        handle = self._handles[fh]
        handle.written = True
        # A chunk a call, since a call that must wait is made again from its start.
        rest, chunk_bytes = memoryview(buf), self._namespace.chunk_bytes
        while rest:
            size = chunk_bytes - off % chunk_bytes
            await call(handle.file.write, off, rest[:size])
            off, rest = off + size, rest[size:]
        return len(buf)

    @guarded
    async def flush(self, fh: int) -> None:
        """A shell closes once between truncating and writing, which must not commit."""
        handle = self._handles[fh]
        if handle.written:
            handle.written = False
            await call(handle.file.commit)
        if handle.file.refused:
            self.kernel.distrust(handle.inode.number)

    @guarded
    async def fsync(self, fh: int, datasync: bool) -> None:
        await call(self._handles[fh].file.commit)
        await call(self._namespace.sync)

    @guarded
    async def release(self, fh: int) -> None:
        handle = self._handles.pop(fh)
        await self._holder.let_go(handle.inode, handle.file)
        if not handle.file.version:
            self.kernel.distrust(handle.inode.number)

    @guarded
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        figures = statistics(self._namespace)
        reply = pyfuse3.StatvfsData()
        reply.f_bsize = reply.f_frsize = _BLOCK_BYTES
        reply.f_blocks = figures["capacity_bytes"] // _BLOCK_BYTES
        used_blocks = -(-figures["live_bytes"] // _BLOCK_BYTES)
        reply.f_bfree = reply.f_bavail = max(reply.f_blocks - used_blocks, 0)
        # So many files or directories, whichever they are, can be made before one is evicted.
        files = reply.f_bfree * _BLOCK_BYTES // _EMPTY_FILE_BYTES
        reply.f_ffree = reply.f_favail = min(files, self._namespace.pruning.room)
        reply.f_files = reply.f_ffree + figures["objects"] + figures["directories"]
        reply.f_namemax = MAX_NAME_BYTES
        return reply

    @guarded
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        if name != ttl.NAME or not (ttl_ms := await self._ttl_ms(inode)):
            raise FUSEError(pyfuse3.ENOATTR)
        return ttl.show(ttl_ms)

    @guarded
    async def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return [ttl.NAME] if await self._ttl_ms(inode) else []

    @guarded
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        if name != ttl.NAME:
            raise FUSEError(errno.ENOTSUP)
        await self._set_ttl(inode, ttl.parse_ms(value))

    @guarded
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        if name != ttl.NAME or not await self._ttl_ms(inode):
            raise FUSEError(pyfuse3.ENOATTR)
        await self._set_ttl(inode, 0)

    async def _opened(self, node: Inode, file: OpenFile, flags: int) -> FileInfo:
        number = self._new_handle()
        self._handles[number] = Handle(node, file)
        write_only = flags & os.O_ACCMODE == os.O_WRONLY
        if write_only and not file.size_bytes and self._namespace.engine.admission:
            await call(file.seek_admission)
        return FileInfo(number, direct_io=write_only and _DIRECT_WRITES_ARE_COHERENT)

    async def _ttl_ms(self, inode: int) -> int:
        """As it was set; for a key that another front gave an expiry time, what is left."""
        if inode < FIRST_FILE:
            return self._folder(inode).attributes.ttl_ms
        entry = await self._holder.entry(self._inodes[inode])
        left_ms = entry.expires_ms and max(entry.expires_ms - self._namespace.now_ms(), 1)
        return entry.attributes.ttl_ms or left_ms

    async def _set_ttl(self, inode: int, ttl_ms: int) -> None:
        if inode < FIRST_FILE:
            folder = self._folder(inode)
            attributes = folder.attributes._replace(ttl_ms=ttl_ms)
            await call(self._namespace.update_directory, folder, attributes)
            return
        async with self._holder.holding(self._inodes[inode]) as file:
            expires_ms = ttl_ms and self._namespace.now_ms() + ttl_ms
            await call(file.update, file.attributes._replace(ttl_ms=ttl_ms), expires_ms)
        self.kernel.distrust(inode)
