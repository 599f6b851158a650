"""Calls to the origin, on threads that nothing has to wait for."""

import errno
import logging
import re
import signal
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any, TypeVar, TypeVarTuple

import trio
from pyfuse3 import FUSEError

from zcachefs.concurrency.threads import Threads
from zcachefs.errors import posix_error

log = logging.getLogger("zcachefs")

Args = TypeVarTuple("Args")
Result = TypeVar("Result")

HUNG_SECONDS = 2.0
_MOST_THREADS = 256
_GLANCE_SECONDS = 0.25
"""Between looks at whether a waiting program has been killed."""


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.job: tuple[Callable[..., Any], tuple[Any, ...]] | None = function, arguments
        self.asked_at = monotonic()
        self.done = trio.Event()
        self.result: Any = None
        self.error: Exception | None = None


class Calls:
    def __init__(self) -> None:
        self._threads = Threads()
        self._running: dict[_Call, None] = {}
        """The oldest first."""
        self._queued: deque[_Call] = deque()
        self._has_given_up = False

    def start(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._loop = trio.lowlevel.current_trio_token()

    @property
    def waited_seconds(self) -> float:
        """By the oldest call. From any thread."""
        oldest = next(iter(self._running.copy()), None)
        return monotonic() - oldest.asked_at if oldest else 0

    async def run(self, function: Callable[[*Args], Result], *args: *Args, pid: int = 0) -> Result:
        """With a `pid` it is EINTR once that is killed, since the kernel would make it wait."""
        if self._has_given_up:
            raise posix_error(errno.EIO)
        call = _Call(function, args)
        self._queued.append(call)
        self._dispatch()
        while pid and not call.done.is_set():
            with trio.move_on_after(_GLANCE_SECONDS):
                await call.done.wait()
            if not call.done.is_set() and _is_dying(pid):
                raise posix_error(errno.EINTR)
        if not call.done.is_set():
            await call.done.wait()
        result: Result = call.result
        call.result = None
        try:
            if call.error:
                raise call.error
        finally:
            call.error = None
        return result

    def spawn(self, job: Callable[[*Args], Awaitable[object]], *args: *Args) -> None:
        """One that no request waits for, so that the origin's errors do not matter."""

        async def guarded() -> None:
            try:
                with suppress(OSError, FUSEError):
                    await job(*args)
            except Exception:
                log.exception("%s failed", job.__name__)

        self._nursery.start_soon(guarded)

    def give_up(self) -> None:
        """Every call is EIO from now on, those under way too."""
        self._has_given_up = True
        for call in (*self._running, *self._queued):
            call.error = posix_error(errno.EIO)
            call.done.set()
        self._queued.clear()
        self._threads.close()

    def _dispatch(self) -> None:
        while self._queued and len(self._running) < _MOST_THREADS:
            call = self._queued.popleft()
            try:
                self._threads.start(self._work, call)
                self._running[call] = None
            except RuntimeError:
                call.error = posix_error(errno.EAGAIN)
                call.done.set()

    def _work(self, call: _Call) -> None:
        assert call.job
        try:
            call.result = call.job[0](*call.job[1])
        except Exception as error:
            call.error = error
        call.job = None
        with suppress(trio.RunFinishedError):
            self._loop.run_sync_soon(self._finish, call)

    def _finish(self, call: _Call) -> None:
        del self._running[call]
        call.done.set()
        self._dispatch()


def _is_dying(pid: int) -> bool:
    """Any signal that will end a thread shows as SIGKILL."""
    with suppress(OSError):
        found = re.search(rb"SigPnd:\s*(\w+)", Path(f"/proc/{pid}/status").read_bytes())
        return bool(found and int(found[1], 16) >> signal.SIGKILL - 1 & 1)
    return False
