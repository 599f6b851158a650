"""The most that pyfuse3 can do: our mount's shortcuts, with nothing behind them.

Every name that ends in a number is a file of 256 bytes, which spell that number.
"""

import stat
import sys

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from zcachefs.fuse import shortcuts

_FIRST_FILE = 2


class EmptyFs(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self) -> None:
        super().__init__()
        self._for_reading = shortcuts.install()
        self._filled: set[int] = set()

    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        entry = EntryAttributes()
        entry.st_ino, entry.st_size = inode, 256
        if inode < _FIRST_FILE:
            entry.st_mode = stat.S_IFDIR | 0o755
        else:
            entry.st_mode, entry.entry_timeout, entry.attr_timeout = stat.S_IFREG | 0o644, 1, 1
        return entry

    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        return await self.getattr(_FIRST_FILE + int(name.rpartition(b".")[2]), ctx)

    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        if inode not in self._filled:
            self._filled.add(inode)
            pyfuse3.notify_store(inode, 0, await self.read(inode, 0, 256))
        return self._for_reading(inode)

    async def read(self, fh: int, off: int, size: int) -> bytes:
        return (b"%256d" % (fh - _FIRST_FILE))[off : off + size]

    async def release(self, fh: int) -> None:
        pass


if __name__ == "__main__":
    pyfuse3.init(EmptyFs(), sys.argv[1], {"default_permissions"})
    trio.run(pyfuse3.main)
