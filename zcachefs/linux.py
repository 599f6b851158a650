"""System calls that `os` lacks."""

import ctypes
import errno
import os

KEEP_SIZE = 1
PUNCH_HOLE = 2 | KEEP_SIZE

_SYNC_FILE_RANGE_WAIT_BEFORE, _SYNC_FILE_RANGE_WRITE = 1, 2
_libc = ctypes.CDLL(None, use_errno=True)
_libc.fallocate64.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_libc.sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)


def start_writeback(fd: int, position: int, length: int) -> None:
    """A hint, so that the next fsync has less to wait for; that is what reports any failure."""
    _libc.sync_file_range(fd, position, length, _SYNC_FILE_RANGE_WRITE)


def await_writeback(fd: int, position: int, length: int) -> None:
    """Of what has been started."""
    failed = _libc.sync_file_range(fd, position, length, _SYNC_FILE_RANGE_WAIT_BEFORE)
    if failed and (code := ctypes.get_errno()) in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
        raise OSError(code, os.strerror(code))


def fallocate(fd: int, mode: int, position: int, length: int) -> None:
    while _libc.fallocate64(fd, mode, position, length):
        if (code := ctypes.get_errno()) != errno.EINTR:
            raise OSError(code, os.strerror(code))
