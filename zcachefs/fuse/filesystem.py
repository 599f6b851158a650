"""What a `Session` mounts: the cache's own keys, or an origin's tree."""

import os
import re
from collections.abc import Callable
from itertools import count

import pyfuse3
import trio
from pyfuse3 import FileInfo

CHANGING_FLAGS = os.O_ACCMODE | os.O_TRUNC
"""An open with none of them only reads."""
USER_XATTRS = b"user."
"""The only extended attributes that a mount takes."""
_KERNEL = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))


class Filesystem(pyfuse3.Operations):
    supports_dot_lookup = False
    most_requests = 32
    """The most that are being answered at a time."""
    most_background = 0
    """Of those, the ones that no thread waits for, such as reads ahead. 0 is the kernel's 12."""

    def __init__(self) -> None:
        super().__init__()
        self.for_reading: Callable[[int], FileInfo] = FileInfo
        """Makes the answer to an open that cannot write, from its handle."""
        self._new_handle = count(1).__next__

    async def attend(self, task_status: trio.TaskStatus[None]) -> None:
        """Its background work, from before the first request until after the last."""
        raise NotImplementedError

    async def wind_down(self) -> None:
        """Before the mount ends. Requests are still answered meanwhile."""
        raise NotImplementedError


def writes_directly(flags: int) -> bool:
    """Whether an open with those flags is to write past the page cache.

    That saves a copy and a round trip a write, but before Linux 6.6 it left readers' pages stale.
    The kernel sends no fsync after such a write, whatever the flags ask for.
    """
    return flags & (os.O_ACCMODE | os.O_DSYNC) == os.O_WRONLY and _KERNEL >= (6, 6)
