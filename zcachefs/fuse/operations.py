"""The FUSE handlers that work on contents."""

import errno
import os
import stat
from dataclasses import dataclass
from functools import partial

from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from zcachefs.cache.files import OpenFile
from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency.offload import call
from zcachefs.fuse.filesystem import CHANGING_FLAGS, writes_directly
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.inodes import Inode
from zcachefs.fuse.metadata import MetadataOperations
from zcachefs.fuse.privileges import SET_ID, Writer


@dataclass(slots=True)
class Handle:
    inode: Inode
    file: OpenFile
    writer: Writer | None = None
    """Whoever opened it, if the kernel passes its writes straight on."""
    written: bool = False
    """Since it was last flushed."""


class Operations(MetadataOperations):
    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace)
        self._handles: dict[int, Handle] = {}

    @guarded
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        async with self.holder.holding(self._inodes[inode], ctx.pid) as file:
            return await call(file.read, 0, file.size_bytes)

    @guarded
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        folder = self._folder(parent)
        attributes = self._new_attributes(folder, stat.S_IFREG | stat.S_IMODE(mode), ctx)
        node, file = await self._make_open(folder, name, attributes, bool(flags & os.O_EXCL))
        return await self._opened(node, file, flags, ctx), self._lookups.reply(node, folder, name)

    @guarded
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        node = self._inodes[inode]
        reads = flags & os.O_ACCMODE != os.O_WRONLY
        file = await self.holder.open(node, ctx.pid, use=reads and not flags & os.O_TRUNC)
        try:
            if reads and file.refused:
                raise FUSEError(errno.ENOENT)
            if file.attributes.is_open and (flags & os.O_TRUNC or not reads):
                # Any user may have stored it, so its writer must get no less than with a new file.
                mode = file.attributes.mode & ~Writer.of(ctx).umask()
                await call(partial(file.update, mode=mode))
                self.kernel.distrust(node.number)
            if flags & os.O_TRUNC:
                await call(file.truncate, 0)
                await self._drop_privileges(node, file, Writer.of(ctx))
        except BaseException:
            await self.holder.let_go(node)
            raise
        if flags & CHANGING_FLAGS:
            return await self._opened(node, file, flags, ctx)
        if not flags & os.O_DIRECT:
            self.kernel.prefill(node)
        return self.for_reading(self._enter(Handle(node, file)))

    @guarded
    async def read(self, fh: int, off: int, size: int) -> bytes:
        return await call(self._handles[fh].file.read, off, size)

    @guarded
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        handle = self._handles[fh]
        handle.written = True
        if handle.writer and handle.file.attributes.mode & SET_ID:
            await self._drop_privileges(handle.inode, handle.file, handle.writer)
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
            await self._commit(handle)

    @guarded
    async def fsync(self, fh: int, datasync: bool) -> None:
        handle = self._handles[fh]
        await self._commit(handle)
        await call(self._namespace.sync)
        if handle.file.failure:
            raise FUSEError(handle.file.failure)

    @guarded
    async def release(self, fh: int) -> None:
        handle = self._handles.pop(fh)
        try:
            await self.holder.let_go(handle.inode)
        finally:
            if not handle.file.version:
                self.kernel.distrust(handle.inode.number)

    def _enter(self, handle: Handle) -> int:
        number = self._new_handle()
        self._handles[number] = handle
        return number

    async def _opened(
        self, node: Inode, file: OpenFile, flags: int, ctx: RequestContext
    ) -> FileInfo:
        write_only = flags & os.O_ACCMODE == os.O_WRONLY
        is_direct = writes_directly(flags) and not file.attributes.mode & SET_ID
        number = self._enter(Handle(node, file, Writer.of(ctx) if is_direct else None))
        if write_only and not file.size_bytes and self._namespace.engine.admission:
            await call(file.seek_admission)
        return FileInfo(number, direct_io=is_direct)

    async def _commit(self, handle: Handle) -> None:
        try:
            await call(handle.file.commit)
        finally:
            if handle.file.failure:
                await self.kernel.unname(handle.inode)
            elif handle.file.refused:
                self.kernel.distrust(handle.inode.number)

    async def _drop_privileges(self, node: Inode, file: OpenFile, writer: Writer) -> None:
        if (mode := writer.mode_after(file.attributes)) != file.attributes.mode:
            await call(partial(file.update, mode=mode))
            self.kernel.distrust(node.number)
