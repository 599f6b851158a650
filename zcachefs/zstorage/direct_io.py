"""Reads and writes on an O_DIRECT descriptor, which takes only aligned pages in aligned memory."""

import ctypes
import os

from zcachefs.units import round_up
from zcachefs.zstorage.device import PAGE_BYTES, Bytes


def read(fd: int, position: int, length: int) -> bytes:
    """Any range. The result is short only where the medium ends."""
    lead = position % PAGE_BYTES
    buffer = _aligned_buffer(round_up(lead + length, PAGE_BYTES))
    done = os.preadv(fd, [buffer], position - lead)
    return bytes(buffer[lead : min(done, lead + length)])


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
