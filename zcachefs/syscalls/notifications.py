"""What the kernel tells of the use of one open file: inotify(7) and fanotify(7)."""

import ctypes
import os
import select
import struct
from collections.abc import Iterator
from contextlib import suppress

from zcachefs.syscalls.probes import is_readable

MODIFIED, CLOSED_BY_WRITER, CLOSED_BY_READER, OPENED, OVERFLOWED = 0x2, 0x8, 0x10, 0x20, 0x4000
"""The kinds of event, which have the same bits in both interfaces."""
_IN_ATTRIB, _IN_MOVE_SELF = 0x4, 0x800
_IN_MASK = OPENED | CLOSED_BY_WRITER | CLOSED_BY_READER | _IN_ATTRIB | _IN_MOVE_SELF
_FAN_CLOEXEC, _FAN_NONBLOCK, _FAN_REPORT_FID = 0x1, 0x2, 0x200
_FAN_MARK_ADD, _FAN_MARK_FLUSH = 0x1, 0x80
_INOTIFY_EVENT = struct.Struct("4xI8x")
"""It has the mask. No name follows, since no directory is watched."""
_FANOTIFY_EVENT = struct.Struct("I4xQ4xi")
"""It has the length, the mask and the process's id."""
_READ_BYTES = 4096

_libc = ctypes.CDLL(None)


class Notifications:
    """The events of the file that a descriptor has open, by whichever name they come.

    inotify tells of opens, closes, links and renames. It is not asked for writes, because it does
    not say whose they are, and merges another's write with one of ours. fanotify keeps them apart,
    but an ordinary user has it only from Linux 5.13, and Docker's default profile forbids it.
    Neither reports a write through a mapping or through Linux's native AIO.
    """

    def __init__(self, fd: int) -> None:
        """Subscribe to whichever of the two the kernel allows."""
        self._fd = fd
        self._epoll = select.epoll()
        self._inotify: int = _libc.inotify_init1(os.O_CLOEXEC | os.O_NONBLOCK)
        self._fanotify: int = _libc.fanotify_init(_FAN_CLOEXEC | _FAN_NONBLOCK | _FAN_REPORT_FID, 0)
        for queue in (self._inotify, self._fanotify):
            if queue >= 0:
                self._epoll.register(queue, select.EPOLLIN)
        self._watch = -1
        self.reports_opens = self.reports_writes = False
        self.follow()

    def follow(self) -> None:
        """Report on the file that the descriptor has open now, and on no earlier one."""
        if self._inotify >= 0:
            path, earlier = b"/proc/self/fd/%d" % self._fd, self._watch
            self._watch = _libc.inotify_add_watch(self._inotify, path, _IN_MASK)
            self.reports_opens = self._watch >= 0
            if earlier not in (-1, self._watch):
                _libc.inotify_rm_watch(self._inotify, earlier)
        if self._fanotify >= 0:
            mark, mask = _libc.fanotify_mark, ctypes.c_uint64(MODIFIED)
            mark(self._fanotify, _FAN_MARK_FLUSH, ctypes.c_uint64(0), self._fd, None)
            self.reports_writes = not mark(self._fanotify, _FAN_MARK_ADD, mask, self._fd, None)

    def has_any(self) -> bool:
        """Return whether any event waits. Any thread may ask."""
        return is_readable(self._epoll.fileno())

    def has_more_than_writes(self) -> bool:
        """Return whether any event waits other than a write. Any thread may ask."""
        return is_readable(self._inotify)

    def take(self) -> list[int]:
        """Return the masks of the events since the last call, without this process's writes.

        Equal events in a row may have been merged, so they cannot be counted exactly.
        """
        masks: list[int] = []
        for fd, _ in self._epoll.poll(0, 2):
            for events in _drain(fd):
                if fd == self._inotify:
                    masks += (mask for (mask,) in _INOTIFY_EVENT.iter_unpack(events))
                else:
                    masks += _masks_of_others(events)
        return masks

    def close(self) -> None:
        self._epoll.close()
        for fd in (self._inotify, self._fanotify):
            if fd >= 0:
                os.close(fd)


def _drain(fd: int) -> Iterator[bytes]:
    """Yield whole events until a read leaves room for more, which shows that none is left."""
    with suppress(BlockingIOError):
        while True:
            yield (events := os.read(fd, _READ_BYTES))
            if len(events) < _READ_BYTES // 2:
                return


def _masks_of_others(events: bytes) -> Iterator[int]:
    """An ordinary user is told the id of the own process, and 0 for any other."""
    at = 0
    while at < len(events):
        length, mask, pid = _FANOTIFY_EVENT.unpack_from(events, at)
        if pid != os.getpid() or mask & OVERFLOWED:
            yield mask
        at += length
