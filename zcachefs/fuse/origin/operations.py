"""The FUSE handlers that work on an origin's contents."""

import errno
import os
import stat
from contextlib import nullcontext
from time import monotonic

from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from zcachefs.cache.namespace import Namespace
from zcachefs.errors import posix_error
from zcachefs.fuse.filesystem import CHANGING_FLAGS, writes_directly
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.origin.files import Handle
from zcachefs.fuse.origin.kernel import catch_up, keeps_pages, would_pad
from zcachefs.fuse.origin.metadata import MetadataOperations
from zcachefs.fuse.origin.settings import Settings
from zcachefs.fuse.origin.tree import Tree
from zcachefs.fuse.privileges import SET_ID, Writer
from zcachefs.fuse.withdrawals import withdraw_attributes

_RETRY_SECONDS = 2.0
_MOST_RETRIES = 1024


class OriginOperations(MetadataOperations):
    """An open that finds another file than the kernel was told of is ESTALE.

    The kernel then looks the name up again, but only once, so that retry takes whatever it finds.
    """

    def __init__(self, namespace: Namespace, tree: Tree, settings: Settings) -> None:
        super().__init__(namespace, tree, settings)
        self._retries: dict[int, float] = {}
        """Until when each thread's next open is a retry."""

    @guarded
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        place, writer = (self._nodes[parent], name), Writer.of(ctx)
        try:
            node, opening = await self._changes.create(place, writer, flags, stat.S_IMODE(mode))
        except FileExistsError:
            raise FUSEError(errno.EEXIST if flags & os.O_EXCL else errno.ESTALE) from None
        handle = self._files.begin(node, flags)
        self._changes.attach(handle, opening, writer, is_writing=True)
        return FileInfo(self._enter(handle), writes_directly(flags)), self._reply(node)

    @guarded
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        node, pid = self._nodes[inode], ctx.pid
        is_retry = bool(self._retries) and monotonic() < self._retries.pop(pid, 0)
        handle, told = self._files.begin(node, flags), node.status
        try:
            if node.is_named and flags & CHANGING_FLAGS in (os.O_RDONLY, os.O_RDWR):
                await self._files.prepare(handle, pid)
            if not is_retry and not (node.is_named and node.status.version == told.version):
                raise posix_error(errno.ESTALE)
            if not (node.is_named or flags & CHANGING_FLAGS):
                await self._files.take_successor(handle, pid)
            if node.status.access != told.access:  # The kernel has checked the wrong ones.
                groups = {ctx.gid, *Writer.of(ctx).groups()}
                if not node.status.permits(ctx.uid, groups, flags):
                    raise FUSEError(errno.EACCES)
            if flags & CHANGING_FLAGS:
                await self._changes.open(handle, Writer.of(ctx))
        except BaseException as error:
            await self._files.end(handle)
            if isinstance(error, OSError) and error.errno == errno.ESTALE:
                if is_retry:
                    raise FUSEError(errno.ENOENT) from None
                self._expect_retry(pid)
            raise
        number = self._enter(handle)
        info = FileInfo(number, writes_directly(flags)) if handle.file else self.for_reading(number)
        catch_up(node)
        info.keep_cache = keeps_pages(node)
        return info

    @guarded
    async def read(self, fh: int, off: int, size: int) -> bytes:
        handle = self._handles[fh]
        order = handle.opened.order
        async with order.holding(False) if order else nullcontext():
            data = await self._files.read(handle, off, size)
        if would_pad(handle.node, off, size, len(data)) and not handle.flags & os.O_DIRECT:
            raise FUSEError(errno.ESTALE)
        return data  # type: ignore[return-value]

    @guarded
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        handle = self._handles[fh]
        assert handle.opened.order
        async with handle.opened.order.holding(True):
            count = await self._changes.write(handle, off, buf)
        if handle.node.status.mode & SET_ID:  # The origin may have taken those away.
            withdraw_attributes(handle.node.id)
        return count

    @guarded
    async def flush(self, fh: int) -> None:
        handle = self._handles[fh]
        if handle.is_unflushed and handle.file:
            handle.is_unflushed = False
            await self._reach.calls.run(handle.file.flush)

    @guarded
    async def fsync(self, fh: int, datasync: bool) -> None:
        handle = self._handles[fh]
        file = handle.file or handle.node.file or await self._files.reader_of(handle.node)
        await self._reach.calls.run(file.sync, datasync)

    @guarded
    async def release(self, fh: int) -> None:
        handle = self._handles.pop(fh)
        handle.opened.handles -= 1
        await self._files.end(handle)

    def _enter(self, handle: Handle) -> int:
        number = self._new_handle()
        self._handles[number] = handle
        handle.opened.handles += 1
        return number

    def _expect_retry(self, pid: int) -> None:
        self._retries[pid] = monotonic() + _RETRY_SECONDS
        if len(self._retries) > _MOST_RETRIES:
            del self._retries[next(iter(self._retries))]
