"""A cheaper wait for pyfuse3's request loop, which takes its event library as a module attribute.

With trio's own lock and wait, each request costs three passes of the scheduler, which is more than
most handlers take. Here a task goes from one request to the next for as long as they keep coming,
and gives way when its handler waits, when the kernel falls silent, or after a time slice.
"""

import os
import select
from time import perf_counter
from types import SimpleNamespace

import pyfuse3
import trio

from zcachefs.fuse.greeting import Greeting

_SLICE_SECONDS = 0.001
_SPIN_SECONDS = 0.00006
"""About the time that a client takes from our reply to its next request."""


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
    def __init__(self) -> None:
        self._poll = select.poll()
        self._spin_seconds = _SPIN_SECONDS if len(os.sched_getaffinity(0)) > 1 else 0
        self._yield_at = 0.0
        self._greeting: Greeting | None = None

    async def wait(self, fd: int) -> None:
        if greeting := self._greeting:
            self._greeting = None
            greeting.finish()
        now = perf_counter()
        if now < self._yield_at:
            give_up_at = now + self._spin_seconds
            while not (ready := self._poll.poll(0)) and perf_counter() < give_up_at:
                pass
            if ready:
                return
        await trio.lowlevel.wait_readable(fd)
        if not self._yield_at:
            self._poll.register(fd, select.POLLIN)
            self._greeting = Greeting(fd)
        self._yield_at = perf_counter() + _SLICE_SECONDS


def install() -> None:
    """Call before each session."""
    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": _Readable().wait})
    library = SimpleNamespace(**vars(trio) | {"Lock": _BargingLock, "lowlevel": lowlevel})
    vars(pyfuse3)["trio"] = library
