"""The disk or image behind the export, and how to know it again."""

import errno
import fcntl
import os
import stat
from contextlib import suppress
from pathlib import Path

from zcachefs.errors import InUseError, UsageError
from zcachefs.syscalls.fallocate import PUNCH_HOLE, fallocate

_ZEROS = bytes(1 << 20)
_SYSFS_NAMES = ("wwid", "serial", "device/wwid", "dm/uuid", "loop/backing_file", "start")


class Origin:
    """Failures are `OSError`."""

    def __init__(self, path: str, cache_path: str, *, read_only: bool) -> None:
        self.path = path
        self.read_only = read_only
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
            raise UsageError(f"cannot open origin {path}: {error.strerror}") from None
        try:
            if self._is_file:
                fcntl.flock(
                    self._fd, fcntl.LOCK_NB | (fcntl.LOCK_SH if read_only else fcntl.LOCK_EX)
                )
        except BlockingIOError:
            os.close(self._fd)
            raise InUseError(f"origin {path} is in use by another process") from None
        self.size_bytes = os.lseek(self._fd, 0, os.SEEK_END)

    @property
    def identity(self) -> str:
        status = os.fstat(self._fd)
        facts: list[object] = [self.path, self.size_bytes, status.st_rdev or status.st_ino]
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
                raise OSError(errno.EIO, f"{self.path} has become shorter")
            data += more
        return data

    def write(self, offset: int, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            done = os.pwrite(self._fd, rest, offset)
            offset, rest = offset + done, rest[done:]

    def trim(self, offset: int, length: int) -> bool:
        """True if it now reads as zeros; False if it cannot be trimmed, which is allowed."""
        try:
            fallocate(self._fd, PUNCH_HOLE, offset, length)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
            return False
        return True

    def write_zeros(self, offset: int, length: int) -> None:
        for at in range(offset, offset + length, len(_ZEROS)):
            self.write(at, memoryview(_ZEROS)[: offset + length - at])

    def flush(self, *, with_times: bool = False) -> None:
        if not self.read_only:
            (os.fsync if with_times else os.fdatasync)(self._fd)

    def close(self) -> None:
        os.close(self._fd)
