"""Keeps a fault that repeats from flooding the log."""

import logging
import time

log = logging.getLogger("zcachefs")

_WARNING_INTERVAL_SECONDS = 10


class Warnings:
    """Logs each kind of fault at most once in ten seconds, with a count of those held back."""

    def __init__(self) -> None:
        self._quiet_until: dict[str, float] = {}
        self._held_back: dict[str, int] = {}

    def warn(self, kind: str, message: str) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(kind, 0):
            self._held_back[kind] = self._held_back.get(kind, 0) + 1
            return
        self._quiet_until[kind] = now + _WARNING_INTERVAL_SECONDS
        held_back = self._held_back.pop(kind, 0)
        log.warning("%s%s", message, f" ({held_back} more like it)" if held_back else "")
