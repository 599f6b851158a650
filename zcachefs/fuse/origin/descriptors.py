"""Open files of the origin."""

import os
from contextlib import suppress

from zcachefs.concurrency.threads import on_our_thread, one_off


class Descriptor:
    """Closed with its last reference, so never under a call that hangs, nor by the event loop."""

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def __del__(self) -> None:
        if on_our_thread():
            _close(self.fd)
        else:
            with suppress(RuntimeError):
                one_off().start(_close, self.fd)

    def read(self, offset: int, length: int) -> bytes:
        """Short only at the end of the file."""
        data = os.pread(self.fd, length, offset)
        while 0 < len(data) < length and (
            more := os.pread(self.fd, length - len(data), offset + len(data))
        ):
            data += more
        return data

    def flush(self) -> None:
        """Network file systems send what was written, and tell its errors, at each close."""
        os.close(os.dup(self.fd))

    def sync(self, only_data: bool) -> None:
        (os.fdatasync if only_data else os.fsync)(self.fd)


def reopened(fd: int) -> str:
    """A path that leads to exactly that file, and no further if it is a symlink."""
    return f"/proc/self/fd/{fd}"


def _close(fd: int) -> None:
    with suppress(OSError):
        os.close(fd)
