"""fallocate(2), which `os` offers only without its modes."""

import ctypes
import os

KEEP_SIZE = 1
PUNCH_HOLE = 2 | KEEP_SIZE

_call = ctypes.CDLL(None, use_errno=True).fallocate64
_call.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)


def fallocate(fd: int, mode: int, position: int, length: int) -> None:
    if _call(fd, mode, position, length):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
