"""Finds a process that could write a file at any moment, by what /proc shows of it.

A file lease would also find the processes that /proc hides. But only the file's owner may take one,
and while it is held, other programs' non-blocking opens fail.
"""

import os
import re
import stat
from contextlib import suppress

from zcachefs.syscalls.files import AS_KNOWN, close_path, statx


def find_writer(fd: int, likely_pid: int | None = None) -> int | None:
    """Return the id of a process that has the file open for writing, other than as our `fd`.

    Only root sees other users' processes, and nobody sees those outside their container.
    """
    inode, device = statx(fd, (), AS_KNOWN)[-2:]
    name = os.path.basename(os.readlink(b"/proc/self/fd/%d" % fd))
    # Under btrfs and overlayfs a mapping shows another device than stat does, so the name will do.
    numbers = b"%02x:%02x" % (os.major(device), os.minor(device))
    mapping = re.compile(
        rb" rw.s \w+ (?:%b %d |\S+ %d .*/%b\n)" % (numbers, inode, inode, re.escape(name))
    )
    own_pid = int(os.readlink("/proc/self"))
    pids = [int(entry) for entry in os.listdir("/proc") if entry.isdigit()]
    for pid in sorted(pids, key=lambda pid: pid != likely_pid):
        with suppress(OSError):  # It has ended, or is not ours to see.
            for number in os.listdir(f"/proc/{pid}/fd"):
                is_ours = pid == own_pid and int(number) == fd
                if not is_ours and _written_by(f"/proc/{pid}/fd/{number}") == (inode, device):
                    return pid
            # This comes second, since a program maps a file before it closes the descriptor.
            with open(f"/proc/{pid}/maps", "rb") as maps:
                if mapping.search(maps.read()):
                    return pid
    return None


def _written_by(link: str) -> tuple[int, int] | None:
    """Return the inode and device of a descriptor's file, if it is open for writing.

    The file's own file system is not asked, since it may be one that hangs.
    """
    with suppress(OSError):
        if os.lstat(link).st_mode & stat.S_IWUSR and os.readlink(link).startswith("/"):
            fd = os.open(link, os.O_PATH)
            try:
                return statx(fd, (), AS_KNOWN)[-2:]
            finally:
                close_path(fd)
    return None
