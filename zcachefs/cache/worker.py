"""The thread that does the background work, and makes the timer's barriers."""

import logging
import math
import time

from zcachefs.cache.scheduler import Scheduler
from zcachefs.concurrency.locks import Bell
from zcachefs.concurrency.threads import one_off
from zcachefs.errors import DeviceError

log = logging.getLogger("zcachefs")

_LOOK_SECONDS = 1.0
"""It looks for work this often unasked: after a fault, and for buffers that have gone idle."""
_BREATH_SECONDS = 0.00005
"""Between units. Python can keep one of three busy threads from the GIL for tens of ms."""


class Worker:
    def __init__(self, scheduler: Scheduler, bell: Bell, interval_seconds: float) -> None:
        """An interval of 0 is no timer."""
        self._scheduler = scheduler
        self._bell = bell
        self._interval_seconds = interval_seconds or math.inf
        self._stopping = False
        self._job = one_off().start(self._run)

    def stop(self) -> None:
        self._stopping = True
        self._bell.ring()
        self._job.result()

    def _run(self) -> None:
        due = time.monotonic() + self._interval_seconds
        busy = False
        while not self._stopping:
            if busy:
                time.sleep(_BREATH_SECONDS)
            self._bell.wait(0 if busy else min(max(due - time.monotonic(), 0), _LOOK_SECONDS))
            busy = False
            try:
                if time.monotonic() >= due:
                    due = time.monotonic() + self._interval_seconds
                    self._scheduler.barrier()
                busy = not self._stopping and self._scheduler.step()
            except DeviceError as error:
                self._scheduler.report(error)
            except Exception:
                log.exception("background work failed")
