"""From a name to an inode, and whether the kernel may trust that."""

import errno
import stat

from pyfuse3 import EntryAttributes, FUSEError

from zcachefs.cache.attributes import Entry
from zcachefs.cache.directories import Folder
from zcachefs.cache.files import OpenFile
from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency.offload import call
from zcachefs.fuse.holder import Holder
from zcachefs.fuse.inodes import Inode, Inodes, number_of
from zcachefs.fuse.kernel import KernelCache
from zcachefs.fuse.misses import Misses


def is_special(mode: int) -> bool:
    return not (stat.S_ISREG(mode) or stat.S_ISLNK(mode))


class Lookups:
    def __init__(
        self, namespace: Namespace, inodes: Inodes, holder: Holder, kernel: KernelCache
    ) -> None:
        self._namespace = namespace
        self._inodes = inodes
        self._holder = holder
        self._kernel = kernel
        self.misses = Misses(namespace)

    async def look_up(self, folder: Folder, name: bytes, pid: int) -> EntryAttributes:
        inodes, key = self._inodes, (folder.id, name)
        inodes.asked.append(key)
        try:
            if not inodes.is_unsettled(folder, name):
                if (entry := await call(self._namespace.stat, folder, name)) is None:
                    return self._absent(folder, name)
                if self.needs_no_hold(folder, name, entry):
                    return self.reply(inodes.enter(folder, name, entry), folder, name)
            return await self._look_up_and_hold(folder, name, pid)
        finally:
            inodes.asked.remove(key)

    def needs_no_hold(self, folder: Folder, name: bytes, entry: Entry) -> bool:
        return not (
            is_special(entry.attributes.mode)
            or self._inodes.is_unsettled(folder, name)
            or self._inodes.is_elsewhere(folder, name, entry)
        )

    def reply(self, inode: Inode, folder: Folder, name: bytes) -> EntryAttributes:
        """A request would not tell by which of two names it came, so neither is trusted."""
        entry = inode.open_entry or inode.last_entry
        trusts = entry.links == 1 and inode.has_name(folder, name)
        self._kernel.trim()
        return self._kernel.of_file(
            inode, entry, trusts=trusts and not self._holder.is_leased(inode)
        )

    async def _look_up_and_hold(self, folder: Folder, name: bytes, pid: int) -> EntryAttributes:
        if (file := await call(self._namespace.open, folder, name, False)) is None:
            return self._absent(folder, name)
        try:
            if self._has_a_twin(file):
                await call(file.renumber)
        except BaseException:
            await call(file.release)
            raise
        is_named = self._namespace.is_name_of(file, folder, name)
        inode = self._inodes.enter(folder, name, file.entry, is_named=is_named)
        self._holder.adopt(inode, file)
        if is_special(file.attributes.mode):
            await self._holder.keep(inode)
        else:
            await self._holder.lease(inode, pid)
        return self.reply(inode, folder, name)

    def _has_a_twin(self, file: OpenFile) -> bool:
        """A power cut in a rename or a first link can leave two files with one number."""
        entry, folder, name = file.entry, file.folder, file.name
        known = self._inodes.get(number_of(entry))
        if folder is None or known is None or known.file is file:
            return False
        return self._inodes.is_elsewhere(folder, name, entry)

    def _absent(self, folder: Folder, name: bytes) -> EntryAttributes:
        """A change from now on withdraws the reply; one since the lookup has unsettled the name."""
        if self._inodes.named(folder, name):  # The kernel drops the name, and asks again.
            self._inodes.unname(folder, name)
        elif self.misses.absent(folder, name):
            reply = self._kernel.of_absent((folder.id, name))
            if reply and not self._inodes.is_unsettled(folder, name):
                return reply
        raise FUSEError(errno.ENOENT)
