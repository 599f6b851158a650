"""Opening and closing inodes: what ties an `Inode` to the cache's `OpenFile`."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from pyfuse3 import FUSEError

from zcachefs.cache.files import Entry, OpenFile
from zcachefs.cache.namespace import Namespace
from zcachefs.fuse.inodes import Inode
from zcachefs.offload import call


@dataclass(slots=True)
class Handle:
    inode: Inode
    file: OpenFile
    written: bool = False
    """Since it was last flushed."""


class Holder:
    """Raises ESTALE for an inode whose name no longer leads to the file that the kernel knows."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def entry(self, inode: Inode) -> Entry:
        if inode.file:
            return inode.file.entry
        entry = None
        if not inode.unlinked:
            entry = await call(self._namespace.stat, inode.folder, inode.name)
        if entry is None or not inode.stands_for(entry):
            raise FUSEError(errno.ESTALE)
        return entry

    async def hold(self, inode: Inode, *, use: bool = False, by_name: bool = False) -> OpenFile:
        """With `by_name`, being open already does not keep a replaced or expired file alive."""
        namespace, file = self._namespace, inode.file
        if file and (inode.unlinked or not by_name) and await call(namespace.reopen, file):
            return file
        if inode.unlinked:
            raise FUSEError(errno.ESTALE)
        file = await call(namespace.open, inode.folder, inode.name, use)
        if file is None:
            raise FUSEError(errno.ESTALE)
        known = inode.file
        if file is not known and file.version != (known.version if known else inode.version):
            await call(file.release)
            raise FUSEError(errno.ESTALE)
        inode.file = file
        return file

    async def let_go(self, inode: Inode, file: OpenFile) -> None:
        try:
            await call(file.release)
        finally:
            if inode.file is file and not file.holders:
                inode.file, inode.version = None, file.version

    @asynccontextmanager
    async def holding(self, inode: Inode) -> AsyncIterator[OpenFile]:
        file = await self.hold(inode)
        try:
            yield file
        finally:
            await self.let_go(inode, file)
