"""The connection to a remote origin: many commands in flight, and a new one when it breaks.

A thread of its own makes every call to libnbd. Commands that were under way are sent again.
"""

import errno
import logging
import math
import os
import select
import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic

from zcachefs.syscalls.libnbd import Handle
from zcachefs.syscalls.socket_options import TCP_KEEPIDLE, TCP_KEEPINTVL, TCP_USER_TIMEOUT
from zcachefs.text.warnings import Warnings

log = logging.getLogger("zcachefs")

_AWAY_SECONDS = 20
"""Commands wait so long for a server that is away, and then fail until it is back."""
_SILENT_SECONDS = 30
"""A machine that does not acknowledge for so long is away. A slow disk may take any time."""
_CONNECT_SECONDS = 10
_STOP_SECONDS = 5
_TICK_SECONDS = 0.25
_ENDINGS = errno.ENOTCONN, errno.ESHUTDOWN, errno.EPIPE, errno.ECONNRESET


@dataclass(eq=False)
class _Command:
    send: Callable[[Handle], int]
    done: threading.Event = field(default_factory=threading.Event)
    error: OSError | None = None
    deadline: float = math.inf
    """Set when it first sees a break, which it may be the cause of."""

    def finish(self, error: OSError | None) -> None:
        self.error = error
        self.done.set()


class Upstream:
    def __init__(
        self, uri: str, vet: Callable[[Handle], None], on_break: Callable[[], None]
    ) -> None:
        """`vet` may refuse each new connection. Raises `OSError` if the first fails."""
        self._uri = uri
        self._vet = vet
        self._on_break = on_break
        self._queued: deque[_Command] = deque()
        self._in_flight: dict[int, _Command] = {}
        self._gives_up_at = self._stops_at = math.inf
        self._is_closing = False
        self._warnings = Warnings()
        self._bell = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        try:
            handle = self._connect()
        except BaseException:
            os.close(self._bell)
            raise
        self._thread = threading.Thread(target=self._run, args=(handle,), daemon=True)
        self._thread.start()

    def perform(self, *sends: Callable[[Handle], int]) -> None:
        """Side by side. Each is given the connection, and returns a cookie."""
        commands = [_Command(send) for send in sends]
        self._queued += commands
        os.eventfd_write(self._bell, 1)
        for command in commands:
            command.done.wait()
        for command in commands:
            if command.error:
                raise command.error

    def hurry(self) -> None:
        self._stops_at = monotonic() + _STOP_SECONDS

    def close(self) -> None:
        self._is_closing = True
        os.eventfd_write(self._bell, 1)
        self._thread.join()
        os.close(self._bell)

    def _run(self, handle: Handle | None) -> None:
        while handle:
            try:
                self._serve(handle)
            except OSError as error:
                self._warnings.warn("lost", f"lost origin {self._uri}: {error.strerror}")
                self._on_break()
            finally:
                handle.close()
            self._gives_up_at = monotonic() + _AWAY_SECONDS
            self._queued.extendleft(reversed(self._in_flight.values()))
            for command in self._in_flight.values():
                command.deadline = min(command.deadline, self._gives_up_at)
            self._in_flight.clear()
            handle = self._reconnect()

    def _serve(self, handle: Handle) -> None:
        """Until it is closed, or raises."""
        while not self._is_closing:
            while self._queued:
                command = self._queued.popleft()
                try:
                    self._in_flight[command.send(handle)] = command
                except OSError as error:
                    if handle.has_ended:
                        self._queued.appendleft(command)
                        raise
                    command.finish(error)
            while ended := handle.retire():
                cookie, failure = ended
                if failure and (failure.errno in _ENDINGS or handle.has_ended):
                    raise failure
                self._in_flight.pop(cookie).finish(failure)
            if self._in_flight and monotonic() > self._stops_at:
                raise TimeoutError(errno.ETIMEDOUT, "it does not answer, and we are stopping")
            self._wait(handle)

    def _reconnect(self) -> Handle | None:
        while not self._is_closing:
            self._give_up_on_overdue()
            self._wait(None)
            with suppress(OSError):
                if self._stops_at == math.inf:
                    handle = self._connect()
                    log.info("origin %s is back", self._uri)
                    self._gives_up_at = math.inf
                    return handle
        return None

    def _connect(self) -> Handle:
        handle, deadline = Handle(), monotonic() + _CONNECT_SECONDS
        try:
            handle.connect(self._uri)
            while handle.is_connecting:
                if self._is_closing or monotonic() > deadline:
                    raise TimeoutError(errno.ETIMEDOUT, "it does not answer")
                self._wait(handle)
                self._give_up_on_overdue()
            self._vet(handle)
            _watch_for_silence(handle.fd)
        except BaseException:
            handle.close()
            raise
        return handle

    def _wait(self, handle: Handle | None) -> None:
        """For a tick at most."""
        poll = select.poll()
        poll.register(self._bell, select.POLLIN)
        if handle:
            poll.register(handle.fd, handle.poll_events)
        for fd, events in poll.poll(1000 * _TICK_SECONDS):
            if fd == self._bell:
                os.eventfd_read(fd)
            elif handle:
                handle.notify(events)

    def _give_up_on_overdue(self) -> None:
        now, is_stopping = monotonic(), self._stops_at < math.inf
        for command in self._queued.copy():
            if is_stopping or now > min(command.deadline, self._gives_up_at):
                self._queued.remove(command)
                command.finish(ConnectionError(errno.EIO, f"origin {self._uri} is away"))


def _watch_for_silence(fd: int) -> None:
    with socket.socket(fileno=os.dup(fd)) as copy:
        if copy.family in (socket.AF_INET, socket.AF_INET6):
            copy.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option in (TCP_KEEPIDLE, TCP_KEEPINTVL):
                copy.setsockopt(socket.SOL_TCP, option, _SILENT_SECONDS // 3)
            copy.setsockopt(socket.SOL_TCP, TCP_USER_TIMEOUT, 1000 * _SILENT_SECONDS)
