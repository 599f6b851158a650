"""Reading directories. A cookie stands for a name's place, so it survives any deletion."""

from bisect import bisect_right
from itertools import islice

import pyfuse3
from pyfuse3 import ReaddirToken

from zcachefs.cache.directories import Folder
from zcachefs.cache.files import Entry
from zcachefs.cache.namespace import Namespace, is_file_name
from zcachefs.fuse.inodes import Inodes
from zcachefs.fuse.kernel import KernelCache
from zcachefs.offload import call

# "." is 1, ".." is 2, a subdirectory is 2 + its id, and a file is this + a quarter of its position.
_FIRST_FILE_COOKIE = 1 << 33
_FIRST_BATCH = 32


class Listing:
    def __init__(
        self, namespace: Namespace, inodes: Inodes, kernel: KernelCache, folder: Folder
    ) -> None:
        self._namespace = namespace
        self._inodes = inodes
        self._kernel = kernel
        self._folder = folder
        self._hold = namespace.hold_directory(folder)
        self._child_ids: list[int] = []
        self._batch = _FIRST_BATCH

    async def read(self, cookie: int, token: ReaddirToken) -> None:
        if cookie >= _FIRST_FILE_COOKIE or self._reply_directories(cookie, token):
            await self._reply_files(max(cookie + 1 - _FIRST_FILE_COOKIE, 0) << 2, token)

    def _reply_directories(self, cookie: int, token: ReaddirToken) -> bool:
        """False when the kernel's buffer is full."""
        folder, by_id = self._folder, self._namespace.engine.tree.by_id
        if cookie == 0:
            self._child_ids = sorted(child.id for child in folder.children.values())
        for its_cookie, name, each in ((1, b".", folder), (2, b"..", folder.parent or folder)):
            if cookie < its_cookie:
                pyfuse3.readdir_reply(token, name, self._kernel.of_folder(each), its_cookie)
        for at in range(bisect_right(self._child_ids, cookie - 2), len(self._child_ids)):
            child = by_id.get(self._child_ids[at])
            if child and child.parent is folder and is_file_name(child.name):
                reply = self._kernel.of_folder(child)
                if not pyfuse3.readdir_reply(token, child.name, reply, 2 + child.id):
                    return False
        return True

    async def _reply_files(self, start: int, token: ReaddirToken) -> None:
        folder, inodes, kernel = self._folder, self._inodes, self._kernel
        for count, (position, name, entry) in enumerate(await call(self._fetch, start)):
            inode = None
            if kernel.is_crowded and not inodes.named(folder, name):
                reply = kernel.of_untracked(folder, name, entry)
            else:
                inode = inodes.for_entry(folder, name, entry)
                reply = kernel.of_file(inode, inode.file.entry if inode.file else entry)
            if not pyfuse3.readdir_reply(token, name, reply, _FIRST_FILE_COOKIE + (position >> 2)):
                if inode:
                    inodes.forget(inode.number, 0)
                self._batch = max(count, 8)  # What did not fit was read for nothing.
                return
            if inode:
                inode.lookups += 1
        self._batch = min(self._batch + 1 + self._batch // 8, 256)

    def _fetch(self, start: int) -> list[tuple[int, bytes, Entry]]:
        return list(islice(self._namespace.entries(self._folder, start), self._batch))
