"""A cheaper wait for pyfuse3's request loop, which takes its event library as a module attribute.

With trio's own lock and wait, each request costs three passes of the scheduler, which is more than
most handlers take. Here a task goes from one request to the next for as long as they keep coming,
and gives way when its handler waits, when the kernel falls silent, or after a time slice.
"""

from types import SimpleNamespace

import pyfuse3
import trio

from zcachefs.concurrency.fibers import scheduler
from zcachefs.concurrency.lingering import begin_slice, is_slice_over, linger
from zcachefs.fuse.greeting import Greeting


class _BargingLock:
    """Whoever asks while it is free gets it, even ahead of a waiter that was just woken."""

    def __init__(self) -> None:
        self._waiters = trio.lowlevel.ParkingLot()
        self._held = self._waking = False

    async def __aenter__(self) -> None:
        while self._held:
            try:
                await self._waiters.park()
            finally:
                self._waking = False
        self._held = True

    async def __aexit__(self, *_: object) -> None:
        self._held = False
        if not self._waking:
            self._waking = bool(self._waiters.unpark())


class _Readable:
    def __init__(self, most_background: int) -> None:
        self._fibers = scheduler()
        self._most_background = most_background
        self._has_greeted = False
        self._greeting: Greeting | None = None

    async def wait(self, fd: int) -> None:
        if greeting := self._greeting:
            self._greeting = None
            greeting.finish(self._most_background)
        if not self._has_greeted or is_slice_over() or not linger(self._fibers, fd):
            self._fibers.requests_fd = -1
            await trio.lowlevel.wait_readable(fd)
            begin_slice()
        if not self._has_greeted:
            self._has_greeted, self._greeting = True, Greeting(fd)
        self._fibers.requests_fd = fd


def install(most_background: int) -> bool:
    """On the loop's thread. False, with nothing done, if pyfuse3 does not wait in that way."""
    theirs = vars(pyfuse3)
    if theirs.get("trio") is not trio or "_wait_fuse_readable" not in theirs:
        return False
    wait = _Readable(most_background).wait
    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": wait})
    theirs["trio"] = SimpleNamespace(**vars(trio) | {"Lock": _BargingLock, "lowlevel": lowlevel})
    return True
