"""A file or block device, opened and locked: bytes at positions, with no notion of zones."""

import ctypes
import errno
import fcntl
import os
import stat
from contextlib import suppress
from pathlib import Path

from zcachefs import blocking
from zcachefs.errors import FormatError, InUseError, device_error
from zcachefs.zstorage.device import Bytes

_FALLOC_FL_KEEP_SIZE = 1
_FALLOC_FL_PUNCH_HOLE = 2
_fallocate = ctypes.CDLL(None, use_errno=True).fallocate64
_fallocate.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)


class Medium:
    def __init__(self, path: str, *, create: bool = False, read_only: bool = False) -> None:
        self.path = path
        flags = (os.O_RDONLY if read_only else os.O_RDWR) | (os.O_CREAT if create else 0)
        try:
            # O_NONBLOCK keeps a FIFO given by mistake from hanging us.
            self.fd = os.open(path, flags | os.O_NONBLOCK, 0o600)
        except OSError as error:
            raise device_error(f"cannot open {path}", error) from error
        self._owner_pid = os.getpid()
        try:
            mode = os.fstat(self.fd).st_mode
            self.is_block_device = stat.S_ISBLK(mode)
            if not self.is_block_device and not stat.S_ISREG(mode):
                raise FormatError(f"{path} is neither a file nor a block device")
            os.set_blocking(self.fd, True)
            self._lock(fcntl.LOCK_SH if read_only else fcntl.LOCK_EX)
            # Read-ahead would fill the page cache with neighbours that nobody asked for.
            os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_RANDOM)
        except BaseException:
            os.close(self.fd)
            raise

    @property
    def size_bytes(self) -> int:
        return os.lseek(self.fd, 0, os.SEEK_END)

    def read(self, position: int, length: int) -> bytes:
        if blocking.this_thread.may_block:
            return os.pread(self.fd, length, position)
        buffer = bytearray(length)
        with suppress(OSError):
            if os.preadv(self.fd, [buffer], position, os.RWF_NOWAIT) == length:
                return bytes(buffer)
        raise blocking.WouldBlock

    def write(self, position: int, data: Bytes) -> None:
        view = memoryview(data)
        while view:
            done = os.pwrite(self.fd, view, position)
            view, position = view[done:], position + done

    def flush(self) -> None:
        os.fdatasync(self.fd)

    def discard(self, position: int, length: int) -> None:
        """Give space back where the medium can; nothing relies on the range reading as zeros."""
        if _fallocate(self.fd, _FALLOC_FL_PUNCH_HOLE | _FALLOC_FL_KEEP_SIZE, position, length):
            code = ctypes.get_errno()
            if code not in (errno.EOPNOTSUPP, errno.ENOSPC):
                raise OSError(code, os.strerror(code))

    def allocate(self, position: int, length: int) -> None:
        """Claim a range of a sparse file ahead of writing it, if there is room."""
        if not self.is_block_device:
            _fallocate(self.fd, _FALLOC_FL_KEEP_SIZE, position, length)

    def close(self) -> None:
        if self.fd < 0:
            return
        fd, self.fd = self.fd, -1
        if os.getpid() == self._owner_pid:
            fcntl.flock(fd, fcntl.LOCK_UN)  # A child may still hold a copy of the descriptor.
        os.close(fd)

    def _lock(self, kind: int) -> None:
        try:
            fcntl.flock(self.fd, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InUseError(f"{self.path} is in use by {_lock_holder(self.fd)}") from None


def _lock_holder(fd: int) -> str:
    status = os.fstat(fd)
    file_id = f"{os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}:{status.st_ino}"
    with suppress(OSError):
        for line in Path("/proc/locks").read_text().splitlines():
            _, kind, _, _, pid, locked, *_ = line.split()
            if kind == "FLOCK" and locked == file_id:
                return f"process {pid} ({Path(f'/proc/{pid}/comm').read_text().strip()})"
    return "another process"
