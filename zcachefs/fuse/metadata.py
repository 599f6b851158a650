"""The FUSE handlers that work on attributes, the extended ones included."""

import errno
from collections.abc import Sequence
from functools import partial

import pyfuse3
from pyfuse3 import EntryAttributes, FUSEError, RequestContext, SetattrFields

from zcachefs.cache import xattrs
from zcachefs.cache.stats import statistics
from zcachefs.concurrency.offload import call
from zcachefs.fuse import ttl
from zcachefs.fuse.filesystem import USER_XATTRS
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.inodes import FIRST_FILE
from zcachefs.fuse.names import NameOperations
from zcachefs.fuse.privileges import Writer, after_chown
from zcachefs.fuse.setattr import changes_of
from zcachefs.limits import MAX_NAME_BYTES

_BLOCK_BYTES = 4096
_EMPTY_FILE_BYTES = 64


class MetadataOperations(NameOperations):
    @guarded
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        await self.kernel.keep_pace()
        if inode < FIRST_FILE:
            return self.kernel.of_folder(self._folder(inode))
        node = self._inodes[inode]
        return self.kernel.of_file(node, await self.holder.entry(node))

    @guarded
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        if inode < FIRST_FILE:
            folder = self._folder(inode)
            changes = changes_of(attr, fields, folder.attributes.mode)
            await call(partial(self._namespace.update_directory, folder, **changes))
            return self.kernel.of_folder(folder)
        node = self._inodes[inode]
        async with self.holder.holding(node, ctx.pid) as file:
            changes = changes_of(attr, fields, file.attributes.mode)
            if fields.update_size:
                if attr.st_size != file.size_bytes:
                    await call(file.truncate, attr.st_size)
                changes.setdefault("mtime_ns", self._namespace.engine.wall_ns())
                changes.setdefault("mode", Writer.of(ctx).mode_after(file.attributes))
            if fields.update_uid or fields.update_gid:
                changes.setdefault("mode", after_chown(file.attributes.mode))
            await call(partial(file.update, **changes))
            if fields.update_size and fh is None:
                await call(file.commit)
        return self.kernel.of_file(node, node.last_entry)

    @guarded
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        figures = await call(statistics, self._namespace)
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
        value = (await self._xattrs(inode, ctx)).get(name) if name.startswith(USER_XATTRS) else None
        if value is None:
            raise FUSEError(pyfuse3.ENOATTR)
        return value

    @guarded
    async def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return list(await self._xattrs(inode, ctx))

    @guarded
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        if not name.startswith(USER_XATTRS):
            raise FUSEError(errno.ENOTSUP)
        if name == USER_XATTRS:
            raise FUSEError(errno.EINVAL)
        await self._set_xattr(inode, name, value, ctx)

    @guarded
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self.getxattr(inode, name, ctx)
        await self._set_xattr(inode, name, None, ctx)

    async def _xattrs(self, inode: int, ctx: RequestContext) -> dict[bytes, bytes]:
        """The TTL is as it was set; for a key that another front gave an expiry, what is left."""
        if inode < FIRST_FILE:
            folder = self._folder(inode)
            found, ttl_ms = xattrs.decode(folder.xattrs), folder.attributes.ttl_ms
        else:
            async with self.holder.holding(self._inodes[inode], ctx.pid) as file:
                found = await call(file.xattrs)
            left_ms = file.expires_ms and max(file.expires_ms - self._namespace.now_ms(), 1)
            ttl_ms = file.attributes.ttl_ms or left_ms
        return found | {ttl.NAME: ttl.show(ttl_ms)} if ttl_ms else found

    async def _set_xattr(
        self, inode: int, name: bytes, value: bytes | None, ctx: RequestContext
    ) -> None:
        namespace = self._namespace
        ttl_ms = ttl.parse_ms(b"0" if value is None else value) if name == ttl.NAME else None
        if inode < FIRST_FILE:
            if ttl_ms is None:
                await call(namespace.set_directory_xattr, self._folder(inode), name, value)
            else:
                await call(partial(namespace.update_directory, self._folder(inode), ttl_ms=ttl_ms))
        else:
            async with self.holder.holding(self._inodes[inode], ctx.pid) as file:
                if ttl_ms is None:
                    await call(file.set_xattr, name, value)
                else:
                    expires_ms = ttl_ms and namespace.now_ms() + ttl_ms
                    await call(partial(file.update, expires_ms, ttl_ms=ttl_ms))
        self.kernel.distrust(inode)
