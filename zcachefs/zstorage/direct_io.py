"""Writes to an O_DIRECT descriptor, which takes only aligned pages in aligned memory."""

import ctypes
import os

from zcachefs.zstorage.device import PAGE_BYTES, Bytes


def write(fd: int, position: int, data: Bytes, largest_write_bytes: int) -> None:
    """Whole pages from any memory, one request at a time and so in order."""
    view, bounce = memoryview(data), None
    if view.readonly or _address_of(view) % PAGE_BYTES:
        bounce = aligned(bytearray(min(len(view), largest_write_bytes) + PAGE_BYTES))
    while view:
        piece = view[:largest_write_bytes]
        if bounce is not None:
            bounce[: len(piece)] = piece
            piece = bounce[: len(piece)]
        done = os.pwrite(fd, piece, position)
        view, position = view[done:], position + done


def aligned(memory: bytearray) -> memoryview:
    """A part that is a page shorter, and can be written with no copy."""
    start = -_address_of(memory) % PAGE_BYTES
    return memoryview(memory)[start : start + len(memory) - PAGE_BYTES]


def _address_of(memory: bytearray | memoryview) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))
