"""System calls that `os` lacks."""

import ctypes
import os

KEEP_SIZE = 1
PUNCH_HOLE = 2 | KEEP_SIZE

_SYNC_FILE_RANGE_WRITE = 2
_libc = ctypes.CDLL(None, use_errno=True)
_libc.fallocate64.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_libc.sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)


def start_writeback(fd: int, position: int, length: int) -> None:
    """A hint, so that the next fsync has less to wait for; that is what reports any failure."""
    _libc.sync_file_range(fd, position, length, _SYNC_FILE_RANGE_WRITE)


def fallocate(fd: int, mode: int, position: int, length: int) -> None:
    if _libc.fallocate64(fd, mode, position, length):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
