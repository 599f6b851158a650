"""Forbids io_uring as Docker's default profile does. linux/seccomp.h has the numbers."""

import ctypes
import errno
import os
import struct

_SET_SECCOMP, _SET_NO_NEW_PRIVS, _MODE_FILTER = 22, 38, 2
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_FAIL, _ALLOW = 0x00050000, 0x7FFF0000
_IO_URING_SETUP = 425


def forbid_io_uring() -> None:
    """For this thread, and all that it starts from now on."""
    steps = [
        (_LOAD, 0, 0, 0),
        (_JUMP_IF_EQUAL, 0, 1, _IO_URING_SETUP),
        (_RETURN, 0, 0, _FAIL | errno.EPERM),
        (_RETURN, 0, 0, _ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    prctl, word = ctypes.CDLL(None, use_errno=True).prctl, ctypes.c_ulong
    if prctl(_SET_NO_NEW_PRIVS, word(1), word(0), word(0), word(0)) or prctl(
        _SET_SECCOMP, word(_MODE_FILTER), program
    ):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
