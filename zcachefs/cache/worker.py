"""The turn to write to the device, and the thread that takes it when nobody else does."""

import logging
import threading
import time
from collections.abc import Callable

from zcachefs.errors import DeviceError
from zcachefs.locks import Bell
from zcachefs.threads import Threads

log = logging.getLogger("zcachefs")

_RETRY_SECONDS = 1.0


class Turn:
    """A lock with a gate before it, so that a busy holder cannot keep a waiter out for ever."""

    def __init__(self) -> None:
        self._gate = threading.Lock()
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._gate:
            self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


class Worker:
    """Calls `step` until it returns False whenever woken, and `barrier` on a timer."""

    def __init__(
        self,
        bell: Bell,
        step: Callable[[], bool],
        barrier: Callable[[], None],
        interval_seconds: float,
        report: Callable[[DeviceError], None],
    ) -> None:
        self._step = step
        self._barrier = barrier
        self._interval_seconds = interval_seconds
        self._report = report
        self._bell = bell
        self._stopping = False
        threads = Threads()
        threads.close()
        self._job = threads.start(self._run)

    def stop(self) -> None:
        self._stopping = True
        self._bell.ring()
        self._job.result()

    def _run(self) -> None:
        period = min(self._interval_seconds or _RETRY_SECONDS, threading.TIMEOUT_MAX)
        due = time.monotonic() + period
        busy = False
        while not self._stopping:
            if not busy:
                self._bell.wait(max(due - time.monotonic(), 0))
            busy = False
            try:
                if time.monotonic() >= due:
                    due = time.monotonic() + period
                    if self._interval_seconds:
                        self._barrier()
                busy = not self._stopping and self._step()
            except DeviceError as error:
                self._report(error)
            except Exception:
                log.exception("background work failed")
