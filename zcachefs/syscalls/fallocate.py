"""fallocate(2), with its modes."""

import ctypes
import errno
import os

KEEP_SIZE = 1
PUNCH_HOLE = 2 | KEEP_SIZE
ZERO_RANGE = 16 | KEEP_SIZE

_libc = ctypes.CDLL(None, use_errno=True)
_libc.fallocate64.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)


def fallocate(fd: int, mode: int, position: int, length: int) -> None:
    while _libc.fallocate64(fd, mode, position, length):
        if (code := ctypes.get_errno()) != errno.EINTR:
            raise OSError(code, os.strerror(code))
