"""The pulse, by which a client tells a service that is busy from one that is frozen.

A request may rightly take minutes, as when the cache is being recovered. So a client that has
waited for a while connects to a second socket, and a service that is alive hangs up on it at once.
"""

import errno
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from zcachefs.errors import DeviceError

Result = TypeVar("Result")

ROUND_SECONDS = 3.0
"""The timeout of a connection to a service, after which its pulse is taken."""
_BACKLOG = 4096
_MOST_SILENT_ROUNDS = 5
"""They are counted, and not timed, since the client may have been suspended too."""


class ServiceFrozen(DeviceError):
    """The service is there, but gives no sign of life."""


def _address(run_id: bytes) -> bytes:
    return b"\0zcachefs/pulse/" + run_id


class Pulse:
    """The service's end, on a thread of its own until `close`."""

    def __init__(self, run_id: str) -> None:
        """`run_id` is the last part of the names of the service's control sockets."""
        self.on_the_loop: Callable[[Callable[[], None]], None] | None = None
        """Calls a function on the event loop, once that runs. So a loop that hangs is frozen."""
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.settimeout(None)
        self._listener.bind(_address(run_id.encode()))
        self._listener.listen(_BACKLOG)
        self._is_closed = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="zcachefs pulse", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_closed.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()

    def _beat(self) -> None:
        while not self._is_closed.is_set():
            try:
                with self._listener.accept()[0]:
                    self._await_the_loop()
            except OSError:  # It is being closed, or the process is out of descriptors.
                self._is_closed.wait(ROUND_SECONDS / 10)

    def _await_the_loop(self) -> None:
        has_run = threading.Event()
        if on_the_loop := self.on_the_loop:
            with suppress(RuntimeError):  # The loop has ended, and the cache is stopping.
                on_the_loop(has_run.set)
                has_run.wait()


def patiently(connection: socket.socket, attempt: Callable[[], Result]) -> Result:
    """Repeat an attempt that times out, for as long as that connection's service has a pulse."""
    with suppress(TimeoutError):
        return attempt()
    while True:
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            code = probe.connect_ex(_address(connection.getpeername().rpartition(b"/")[2]))
            for _ in range(_MOST_SILENT_ROUNDS):
                with suppress(TimeoutError):
                    return attempt()
                if _has_answered(probe, code):
                    break
            else:
                raise ServiceFrozen(
                    "the cache's service has given no sign of life for "
                    f"{ROUND_SECONDS * _MOST_SILENT_ROUNDS:.0f} s; it may be suspended, or stuck",
                    errno.ETIMEDOUT,
                )


def _has_answered(probe: socket.socket, code: int) -> bool:
    """A service that has no such socket is of an earlier release, or is just about to end."""
    with suppress(BlockingIOError):
        return code == errno.ECONNREFUSED or (code == 0 and not probe.recv(1))
    return False
