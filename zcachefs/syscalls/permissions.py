"""What modes and access control lists allow another user, worked out as Linux does.

The kernel answers that only for the calling thread, and most services cannot become another user.
"""

import os
import pwd
import stat
import struct
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from pathlib import Path

_ACL_ENTRY = struct.Struct("<HHI")
_ACL_HEAD_BYTES = 4
_NAMED_USER, _OWNING_GROUP, _NAMED_GROUP = 0x02, 0x04, 0x08


class User:
    """A user of this machine, whose groups are the user database's unless they are given."""

    def __init__(self, uid: int, groups: Collection[int] | None = None) -> None:
        self.uid = uid
        if groups is not None:
            self.groups = groups

    @cached_property
    def groups(self) -> Collection[int]:
        with suppress(KeyError):
            entry = pwd.getpwuid(self.uid)
            return os.getgrouplist(entry.pw_name, entry.pw_gid)
        return ()

    def is_allowed(self, wanted: int, mode: int, uid: int, gid: int) -> bool:
        """Tell whether the mode of a file with that owner and group has the bits of `os.access`."""
        shift = 6 if self.uid == uid else 3 if gid in self.groups else 0
        return self.uid == 0 or mode >> shift & wanted == wanted


STRANGER = User(-1, ())
"""Somebody who owns nothing and is in no group."""


def may_open(path: str, user: User, wanted: int) -> bool:
    """Tell what `os.access` would tell that user, who must also pass the directories above it."""
    real = Path(os.path.realpath(path))
    try:
        return _allows(real, user, wanted) and all(_allows(p, user, os.X_OK) for p in real.parents)
    except OSError:
        return False


def _allows(path: Path, user: User, wanted: int) -> bool:
    status = path.stat()
    entries = _acl_of(path)
    mask = (status.st_mode & stat.S_IRWXG) >> 3  # With a list, those bits are its mask.
    if not (entries and mask) or user.uid in (0, status.st_uid):
        return user.is_allowed(wanted, status.st_mode, status.st_uid, status.st_gid)
    named = [bits for tag, bits, who in entries if tag == _NAMED_USER and who == user.uid]
    grants = named or [
        bits
        for tag, bits, who in entries
        if (tag == _OWNING_GROUP and status.st_gid in user.groups)
        or (tag == _NAMED_GROUP and who in user.groups)
    ]
    return any(bits & wanted == wanted for bits in [g & mask for g in grants] or [status.st_mode])


def _acl_of(path: Path) -> list[tuple[int, int, int]]:
    """Give the tag, the permissions and the id of each entry of a POSIX list, if there is one."""
    with suppress(OSError):
        packed = os.getxattr(path, "system.posix_acl_access")
        return list(_ACL_ENTRY.iter_unpack(packed[_ACL_HEAD_BYTES:]))
    return []
