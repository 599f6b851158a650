"""The C library's heap."""

import ctypes

from zcachefs.text.units import MIB

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """Up to 16 MiB of it, for the whole process.

    Otherwise glibc gives the buffers of each large request back to the kernel, and the page faults
    of the next take longer than all its other work.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 2)
        mallopt(_M_TRIM_THRESHOLD, 8 * MIB)
        mallopt(_M_MMAP_THRESHOLD, 4 * MIB)
