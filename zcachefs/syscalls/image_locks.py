"""qemu's locks on a disk image.

For each permission that it uses, and each that it denies to others, a holder puts a shared lock of
its open file description on one byte. It then looks for anyone's lock on the opposite byte.
"""

import errno
import fcntl
import os
import struct

_USES, _DENIES = 100, 200
_READ, _WRITE, _RESIZE = 0, 1, 3
_FLOCK = struct.Struct("hhqqi4x")


def lock_image(fd: int, *, writes: bool) -> None:
    """Others may read it, and not write or resize. Raises `BlockingIOError` if it is in use."""
    used, denied = [_READ, _WRITE] if writes else [_READ], [_WRITE, _RESIZE]
    for ours, theirs, permissions in ((_USES, _DENIES, used), (_DENIES, _USES, denied)):
        for permission in permissions:
            _control(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK, ours + permission)
            if _control(fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK, theirs + permission) != fcntl.F_UNLCK:
                raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))


def _control(fd: int, command: int, kind: int, byte: int) -> int:
    answer = fcntl.fcntl(fd, command, _FLOCK.pack(kind, os.SEEK_SET, byte, 1, 0))
    return int(_FLOCK.unpack(answer)[0])
