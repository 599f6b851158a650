"""Calls to the origin, on threads that nothing has to wait for."""

import errno
import logging
import os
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
    __slots__ = "asked_at", "code", "error", "job", "pid", "result", "task"

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], pid: int) -> None:
        self.job: tuple[Callable[..., Any], tuple[Any, ...]] | None = function, arguments
        self.pid = pid
        self.code = 0
        self.asked_at = monotonic()
        self.task: trio.lowlevel.Task | None = trio.lowlevel.current_task()
        """For as long as it waits."""
        self.result: Any = None
        self.error: Exception | None = None

    def wake(self, code: int = 0) -> None:
        """With an error, its thread goes on by itself."""
        task, self.task = self.task, None
        if task:
            self.code = code
            trio.lowlevel.reschedule(task)

    def abort(self, _: object) -> trio.lowlevel.Abort:
        self.task = None
        return trio.lowlevel.Abort.SUCCEEDED


class Calls:
    def __init__(self) -> None:
        self._threads = Threads()
        self._running: dict[_Call, None] = {}
        """The oldest first."""
        self._queued: deque[_Call] = deque()
        self._finished: list[_Call] = []
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        """Never closed, since a thread that hung may ring it at any time."""
        self._has_calls = trio.Event()
        self._has_given_up = False

    def start(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        nursery.start_soon(self._collect)
        nursery.start_soon(self._release_the_killed)

    @property
    def waited_seconds(self) -> float:
        """By the oldest call. From any thread."""
        oldest = next(iter(self._running.copy()), None)
        return monotonic() - oldest.asked_at if oldest else 0

    async def run(self, function: Callable[[*Args], Result], *args: *Args, pid: int = 0) -> Result:
        """With a `pid` it is EINTR once that is killed, since the kernel would make it wait."""
        if self._has_given_up:
            raise posix_error(errno.EIO)
        call = _Call(function, args, pid)
        self._queued.append(call)
        self._dispatch()
        self._has_calls.set()
        await trio.lowlevel.wait_task_rescheduled(call.abort)
        if call.code:
            raise posix_error(call.code)
        result: Result = call.result
        try:
            if call.error:
                raise call.error
        finally:
            call.result = call.error = None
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
            call.wake(errno.EIO)
        self._queued.clear()
        self._threads.close()

    def _dispatch(self) -> None:
        with suppress(RuntimeError):  # The system allows no more threads, until one is free.
            while self._queued and len(self._running) < _MOST_THREADS:
                self._threads.start(self._work, self._queued[0])
                self._running[self._queued.popleft()] = None

    def _work(self, call: _Call) -> None:
        assert call.job
        try:
            call.result = call.job[0](*call.job[1])
        except Exception as error:
            call.error = error
        call.job = None
        self._finished.append(call)
        if self._finished[:1] == [call]:
            os.eventfd_write(self._bell, 1)

    async def _collect(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._bell)
            os.eventfd_read(self._bell)
            while self._finished:
                del self._running[call := self._finished.pop()]
                call.wake()
            self._dispatch()

    async def _release_the_killed(self) -> None:
        while True:
            if not (self._running or self._queued):
                self._has_calls = trio.Event()
                await self._has_calls.wait()
            await trio.sleep(_GLANCE_SECONDS)
            self._dispatch()
            for call in (*self._running, *self._queued):
                is_slow = call.asked_at < monotonic() - _GLANCE_SECONDS
                if is_slow and call.pid and call.task and _is_dying(call.pid):
                    call.wake(errno.EINTR)


async def wait_unless_killed(pid: int, event: trio.Event) -> None:
    while not event.is_set():
        if pid and _is_dying(pid):
            raise posix_error(errno.EINTR)
        with trio.move_on_after(_GLANCE_SECONDS):
            await event.wait()


def _is_dying(pid: int) -> bool:
    """Any signal that will end a thread shows as SIGKILL."""
    with suppress(OSError):
        found = re.search(rb"SigPnd:\s*(\w+)", Path(f"/proc/{pid}/status").read_bytes())
        return bool(found and int(found[1], 16) >> signal.SIGKILL - 1 & 1)
    return False
