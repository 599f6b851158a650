"""What is mounted where."""

import errno
import os
import re
from pathlib import Path
from typing import NamedTuple


class Mount(NamedTuple):
    number: int
    device: str
    """As "major:minor"."""
    root: str
    """The directory of its file system that it shows."""
    path: str
    kind: str
    source: str
    owner: int

    @property
    def is_ours(self) -> bool:
        return self.kind == "fuse.zcachefs"

    @property
    def is_dead(self) -> bool:
        """Its process has gone. Unlike stat, statfs is never answered from the kernel's cache."""
        try:
            os.statvfs(self.path)
        except OSError as error:
            return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
        return False


def mount_table() -> list[Mount]:
    """Of two on one path, the later covers the earlier."""
    return [_mount(line) for line in Path("/proc/self/mountinfo").read_bytes().splitlines()]


def mount_of(fd: int) -> Mount | None:
    """None if it was detached, or lies outside this process's root."""
    found = re.search(r"mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{fd}").read_text())
    return next((each for each in mount_table() if found and each.number == int(found[1])), None)


def _mount(line: bytes) -> Mount:
    number, _, device, root, path, *_, kind, source, options = map(_unescaped, line.split(b" "))
    owner = re.search(r"user_id=(\d+)", options)
    return Mount(int(number), device, root, path, kind, source, int(owner[1]) if owner else 0)


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))
