"""When a file loses setuid and setgid, which is left to us for direct writes and O_TRUNC."""

import stat
from contextlib import suppress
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


def after_chown(mode: int) -> int:
    """Setgid grants nothing to a file that its group cannot execute, and then it stays."""
    return mode & ~(SET_ID if mode & stat.S_IXGRP else stat.S_ISUID)
