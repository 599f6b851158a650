"""Stamps: the few numbers that change whenever a local origin is written, by whatever means.

A stamp is a pair. Its first part, such as the size, is changed by no write of ours. Its second is
changed by every write, and does not say by whose.
"""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from zcachefs.syscalls.files import AFRESH, statx
from zcachefs.syscalls.probes import has_ctime
from zcachefs.syscalls.writeback import start_writeback

Stamp = tuple[object, object]

_SECTORS_WRITTEN, _SECTORS_DISCARDED = 6, 13
"""These are columns of a block device's `stat` in sysfs."""
_SECOND_NS = 10**9


class Stamps(Protocol):
    is_instant: bool
    """A stamp takes no wait, and shows a write at once. Otherwise that may take a flush."""

    def take(self, *, is_idle: bool) -> Stamp:
        """Return the present stamp. If we are idle, no write of ours waits for a flush."""

    def is_due(self) -> bool:
        """Return whether a stamp is to be taken before the next read. This costs far less."""


class LocalFileStamps:
    """The ctime of a file that only this kernel can write. Unlike mtime, it cannot be set back."""

    is_instant = True

    def __init__(self, fd: int, path: str) -> None:
        self._fd = fd
        self._path = os.fsencode(path)
        self._inode = self._changed_ns = 0

    def take(self, *, is_idle: bool) -> Stamp:
        status = _status_at(self._path, self._fd)
        self._inode, self._changed_ns = status.st_ino, status.st_ctime_ns
        return (status.st_dev, status.st_ino, status.st_size), status.st_ctime_ns

    def is_due(self) -> bool:
        return not has_ctime(self._path, self._inode, self._changed_ns)


class NetworkFileStamps:
    """The times of a file on a network or FUSE file system, fetched anew from its server."""

    is_instant = False

    def __init__(self, fd: int, path: str) -> None:
        self._fd = fd
        self._path = os.fsencode(path)

    def take(self, *, is_idle: bool) -> Stamp:
        size_bytes, modified_ns, changed_ns = statx(self._fd, (), AFRESH)[5:8]
        return (_status_at(self._path, self._fd).st_ino, size_bytes), (modified_ns, changed_ns)

    def is_due(self) -> bool:
        return False


class DeviceStamps:
    """The kernel's count of the sectors written to a block device, and the number of its medium."""

    is_instant = False

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._folder = sysfs_folder(os.fstat(fd).st_rdev)

    def take(self, *, is_idle: bool) -> Stamp:
        if is_idle:  # Any dirty page is then another's, and is counted only once it is written.
            start_writeback(self._fd)
        counts = self._read("stat").split()
        sectors = [counts[at : at + 1] for at in (_SECTORS_WRITTEN, _SECTORS_DISCARDED)]
        return (self._read("diskseq"), self._read("size")), sectors

    def is_due(self) -> bool:
        return False

    def _read(self, name: str) -> bytes:
        with suppress(OSError):  # Partitions and older kernels lack some.
            return (self._folder / name).read_bytes()
        return b""


def is_too_recent(changed_ns: int) -> bool:
    """Return whether a write at this moment could leave that ctime as it is.

    SFTP and some file systems count in whole seconds. A finer clock ticks during any start or stop.
    """
    return not changed_ns % _SECOND_NS and abs(time.time_ns() - changed_ns) < 2 * _SECOND_NS


def sysfs_folder(device: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}")


def _status_at(path: bytes, fd: int) -> os.stat_result:
    """Ask by the path, which also shows whether another file has taken the place of ours."""
    try:
        return os.stat(path)
    except OSError:  # It was moved or removed, and is still the disk that our clients have.
        return os.fstat(fd)
