"""What a write takes away from a file's mode, where the kernel leaves that to us.

Such are setuid and setgid, for direct writes and O_TRUNC.
"""

import re
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyfuse3
from pyfuse3 import RequestContext

from zcachefs.cache.attributes import Attributes

SET_ID = stat.S_ISUID | stat.S_ISGID


class Writer(NamedTuple):
    uid: int
    gid: int
    pid: int

    @classmethod
    def of(cls, ctx: RequestContext) -> "Writer":
        return cls(ctx.uid, ctx.gid, ctx.pid)

    def mode_after(self, attributes: Attributes) -> int:
        """After a write or a truncation. As on Linux, only root's leaves setuid and setgid."""
        if not (self.uid and attributes.mode & SET_ID):
            return attributes.mode
        mode = after_chown(attributes.mode)
        is_member = attributes.gid == self.gid or attributes.gid in self.groups()
        return mode if is_member else mode & ~stat.S_ISGID

    def groups(self) -> set[int]:
        """The supplementary ones; empty if the thread has ended, or is of another namespace."""
        with suppress(OSError, RuntimeError):
            return pyfuse3.get_sup_groups(self.pid)
        return set()

    def umask(self) -> int:
        """The kernel sends it only with a new file. If it cannot be read, it is the narrowest."""
        with suppress(OSError):
            status = Path(f"/proc/{self.pid}/status").read_bytes()
            if found := re.search(rb"^Umask:\s+(\d+)", status, re.MULTILINE):
                return int(found[1], 8)
        return 0o077


def after_chown(mode: int) -> int:
    """Setgid grants nothing to a file that its group cannot execute, and then it stays."""
    return mode & ~(SET_ID if mode & stat.S_IXGRP else stat.S_ISUID)
