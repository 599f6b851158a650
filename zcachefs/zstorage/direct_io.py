"""Writes to an O_DIRECT descriptor, which takes only aligned pages in aligned memory."""

import ctypes
import os

from zcachefs.zstorage.device import PAGE_BYTES, Bytes


def write(fd: int, position: int, data: Bytes, largest_write_bytes: int) -> None:
    """Whole pages from any memory, one request at a time and so in order."""
    view = memoryview(data)
    buffer = _aligned_buffer(min(len(view), largest_write_bytes))
    while view:
        length = min(len(view), len(buffer))
        buffer[:length] = view[:length]
        done = os.pwrite(fd, buffer[:length], position)
        view, position = view[done:], position + done


def _aligned_buffer(length: int) -> memoryview:
    memory = bytearray(length + PAGE_BYTES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % PAGE_BYTES
    return memoryview(memory)[start : start + length]
