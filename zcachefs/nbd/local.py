"""An origin that is a disk or an image of this machine, and how to know it again."""

import errno
import fcntl
import logging
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from zcachefs.errors import InUseError, UsageError, start_error
from zcachefs.nbd.origin import DATA, HOLE, Extent
from zcachefs.syscalls.fallocate import PUNCH_HOLE, ZERO_RANGE, fallocate
from zcachefs.syscalls.image_locks import lock_image
from zcachefs.syscalls.mount_table import mount_of

log = logging.getLogger("zcachefs")

_SYSFS_NAMES = ("wwid", "serial", "device/wwid", "dm/uuid", "loop/backing_file", "start")
_BUFFERING = ("ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "tmpfs", "overlay")


class LocalOrigin:
    """An `Origin`."""

    late_write_seconds = 0.0

    def __init__(self, path: str, cache_path: str, *, read_only: bool) -> None:
        self.name = path
        self.read_only = read_only
        self.on_break: Callable[[], None] = lambda: None
        try:
            mode = os.stat(path).st_mode
            self._is_file = stat.S_ISREG(mode)
            if not self._is_file and not stat.S_ISBLK(mode):
                raise UsageError(f"origin {path} is neither a file nor a block device")
            if os.path.exists(cache_path) and os.path.samefile(path, cache_path):
                raise UsageError(f"{path} cannot be both the cache and its origin")
            access = os.O_RDONLY if read_only else os.O_RDWR
            self._fd = os.open(path, access | (0 if self._is_file else os.O_EXCL))
        except OSError as error:
            raise start_error(f"cannot open origin {path}", error) from None
        self._lock()
        self.size_bytes = os.lseek(self._fd, 0, os.SEEK_END)
        mount = mount_of(self._fd)
        self.is_buffered = not self._is_file or bool(mount and mount.kind in _BUFFERING)

    @property
    def identity(self) -> str:
        status = os.fstat(self._fd)
        facts: list[object] = [self.name, self.size_bytes, status.st_rdev or status.st_ino]
        for name in () if self._is_file else _SYSFS_NAMES:
            with suppress(OSError):
                number = f"{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}"
                facts.append(Path("/sys/dev/block", number, name).read_bytes())
        return ascii(facts)

    @property
    def changed_ns(self) -> int:
        """Its ctime, which unlike mtime cannot be set back. A block device has no such time."""
        return os.fstat(self._fd).st_ctime_ns if self._is_file else 0

    def read(self, offset: int, length: int) -> bytes:
        data = os.pread(self._fd, length, offset)
        while len(data) < length:
            if not (more := os.pread(self._fd, length - len(data), offset + len(data))):
                raise OSError(errno.EIO, f"{self.name} has become shorter")
            data += more
        return data

    def write(self, offset: int, data: bytes) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(self._fd, data[done:], offset + done)

    def trim(self, offset: int, length: int) -> None:
        self._allocate(PUNCH_HOLE, offset, length)

    def zero(self, offset: int, length: int, *, may_trim: bool, fast: bool) -> bool:
        if may_trim and self._allocate(PUNCH_HOLE, offset, length):
            return True
        may_be_slow = not self._is_file  # For a disk that cannot do it, the kernel writes zeros.
        return not (fast and may_be_slow) and self._allocate(ZERO_RANGE, offset, length)

    def extents(self, offset: int, length: int, most: int) -> list[Extent]:
        found: list[Extent] = []
        end = offset + length
        while self._is_file and offset < end and len(found) < most:
            if (stop := self._seek(offset, os.SEEK_DATA)) > offset:
                state = HOLE
            elif (stop := self._seek(offset, os.SEEK_HOLE)) > offset:
                state = DATA
            else:  # It has just changed, or become shorter.
                break
            found.append((min(stop, end) - offset, state))
            offset = stop
        return found or [(length, DATA)]

    def flush(self, *, with_times: bool = False) -> None:
        """Even if it is read-only: an earlier run may have left writes in the kernel's memory."""
        try:
            (os.fsync if with_times else os.fdatasync)(self._fd)
        except OSError as error:
            if not (self.read_only and error.errno in (errno.EINVAL, errno.EROFS)):
                raise

    def hurry(self) -> None:
        """Only the kernel can end a wait for it."""

    def close(self) -> None:
        os.close(self._fd)

    def _lock(self) -> None:
        try:
            if self._is_file:  # The first release knows only this lock.
                kind = fcntl.LOCK_SH if self.read_only else fcntl.LOCK_EX
                fcntl.flock(self._fd, fcntl.LOCK_NB | kind)
            lock_image(self._fd, writes=not self.read_only)
        except (BlockingIOError, PermissionError):
            self.close()
            raise InUseError(f"origin {self.name} is in use by another process") from None
        except OSError as error:
            log.warning("cannot lock origin %s: %s", self.name, error.strerror)

    def _allocate(self, mode: int, offset: int, length: int) -> bool:
        """False if it is not supported, there or at all."""
        try:
            fallocate(self._fd, mode, offset, length)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
            return False
        return True

    def _seek(self, offset: int, whence: int) -> int:
        try:
            return os.lseek(self._fd, offset, whence)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return os.fstat(self._fd).st_size
