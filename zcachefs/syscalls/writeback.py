"""sync_file_range(2)."""

import ctypes

_WRITE = 2

_libc = ctypes.CDLL(None)
_libc.sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)


def start_writeback(fd: int) -> None:
    """Have the kernel start to write the file's dirty pages. With none, the disk is left asleep.

    It does not wait for them, which would take their errors away from the next fsync.
    """
    _libc.sync_file_range(fd, 0, 0, _WRITE)
