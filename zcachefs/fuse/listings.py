"""Reading directories. A cookie stands for a name's place, so it survives any deletion."""

import math
import time
from bisect import bisect_right
from collections import deque

import pyfuse3
from pyfuse3 import ReaddirToken

from zcachefs.cache.directories import Folder
from zcachefs.cache.namespace import END_OF_LISTING, Listed, Namespace, is_file_name
from zcachefs.concurrency.offload import call
from zcachefs.fuse.inodes import Inodes
from zcachefs.fuse.kernel import KernelCache
from zcachefs.fuse.lookups import Lookups

# "." is 1, ".." is 2, a subdirectory is 2 + its id, and a file is this + a quarter of its position.
_FIRST_FILE_COOKIE = 1 << 33
_FIRST_BATCH, _LARGEST_BATCH = 32, 512
_SOON_SECONDS = 0.1
"""From an open to the first read, if there is to be one."""


class Listing:
    """An open directory."""

    def __init__(
        self,
        namespace: Namespace,
        inodes: Inodes,
        kernel: KernelCache,
        lookups: Lookups,
        folder: Folder,
    ) -> None:
        self._namespace = namespace
        self._inodes = inodes
        self._kernel = kernel
        self._lookups = lookups
        self._folder = folder
        self._hold = namespace.hold_directory(folder)
        self._child_ids: list[int] = []
        self._ahead: deque[Listed] = deque()
        """What follows the last cookie that was given, up to the position `_end`."""
        self._cookie = self._end = 0
        self._fetched_at = 0
        self._batch = _FIRST_BATCH
        self._has_room = True
        """Whether the inode table has had room so far. Filling it again would only churn it."""
        kernel.withdrawals.spared[folder.id] = time.monotonic() + _SOON_SECONDS

    def close(self) -> None:
        self._kernel.withdrawals.spared.pop(self._folder.id, None)

    async def read(self, cookie: int, token: ReaddirToken) -> None:
        if cookie < _FIRST_FILE_COOKIE and not self._reply_directories(cookie, token):
            return
        if cookie < _FIRST_FILE_COOKIE or cookie != self._cookie:
            self._ahead.clear()
            self._cookie, self._end = cookie, max(cookie + 1 - _FIRST_FILE_COOKIE, 0) << 2
        while not self._ahead and self._end < END_OF_LISTING:
            await self._fetch()
        self._reply_files(token)

    async def _fetch(self) -> None:
        """The first may take a pass over the device, and the kernel has locked the directory."""
        namespace, folder = self._namespace, self._folder
        self._fetched_at = namespace.changes
        self._kernel.withdrawals.spared[folder.id] = math.inf
        try:
            found, self._end = await call(namespace.list_from, folder, self._end, self._batch)
        finally:
            self._kernel.withdrawals.spared.pop(folder.id, None)
        self._ahead += found
        self._batch = min(2 * self._batch, _LARGEST_BATCH)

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

    def _reply_files(self, token: ReaddirToken) -> None:
        """An entry saves the kernel a lookup, if it is fresh and there is room for its inode."""
        folder, ahead, lookups = self._folder, self._ahead, self._lookups
        self._has_room = self._has_room and not self._kernel.is_crowded
        enters = self._has_room and self._fetched_at == self._namespace.changes
        while ahead:
            position, name, entry = ahead[0]
            inode, cookie = None, _FIRST_FILE_COOKIE + (position >> 2)
            if enters and entry.links == 1 and lookups.needs_no_hold(folder, name, entry):
                inode = self._inodes.enter(folder, name, entry)
            reply = lookups.reply(inode, folder, name) if inode else self._kernel.of_name(entry)
            if not pyfuse3.readdir_reply(token, name, reply, cookie):
                if inode:
                    self._inodes.forget(inode.number, 1)
                return
            ahead.popleft()
            self._cookie = cookie
