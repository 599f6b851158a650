"""A pyfuse3 file system that keeps a dict: the price of the round trips alone.

Usage: dictfs MOUNTPOINT [DELAY]. With a delay in seconds, it is a slow disk: each read waits.
"""

import errno
import stat
import sys

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext


class DictFs(pyfuse3.Operations):
    def __init__(self, delay_seconds: float) -> None:
        super().__init__()
        self._delay_seconds = delay_seconds
        self._inodes: dict[bytes, int] = {}
        self._contents: dict[int, bytearray] = {}

    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        reply = EntryAttributes()
        reply.st_ino = inode
        reply.st_mode = (stat.S_IFREG if inode in self._contents else stat.S_IFDIR) | 0o777
        reply.st_size = len(self._contents.get(inode, b""))
        return reply

    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if name not in self._inodes:
            raise pyfuse3.FUSEError(errno.ENOENT)
        return await self.getattr(self._inodes[name], ctx)

    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        inode = self._inodes[name] = len(self._inodes) + 2
        self._contents[inode] = bytearray()
        return await self.open(inode, flags, ctx), await self.getattr(inode, ctx)

    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        return FileInfo(inode, direct_io=self._delay_seconds > 0)

    async def read(self, fh: int, off: int, size: int) -> bytes:
        if self._delay_seconds:
            await trio.sleep(self._delay_seconds)
        return bytes(self._contents[fh][off : off + size])

    async def write(self, fh: int, off: int, buf: bytes) -> int:
        self._contents[fh][off : off + len(buf)] = buf
        return len(buf)

    async def flush(self, fh: int) -> None:
        pass

    async def release(self, fh: int) -> None:
        pass


if __name__ == "__main__":
    pyfuse3.init(DictFs(float(sys.argv[2]) if sys.argv[2:] else 0), sys.argv[1])
    trio.run(pyfuse3.main)
