"""Flushes an image every few megabytes, and keeps its writers to the disk's pace.

Left alone, a second's writes would pile up in the page cache and in the disk's. Each barrier and
each collection would then wait that long, and so would every read that queued behind them.
"""

import os
import time
from contextlib import suppress

from zcachefs.concurrency.threads import Threads
from zcachefs.syscalls.flush_range import flush_first
from zcachefs.text.units import MIB

_FLUSH_ABOVE_BYTES = 4 * MIB
_PAUSE_ABOVE_BYTES = 12 * MIB
_PAUSE_SECONDS_A_BYTE = 0.005 / MIB
"""At twice that backlog."""
_LONGEST_PAUSE_SECONDS = 0.015
"""A disk may halt for a moment, which is what the page cache is good for."""


class Writeback:
    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._threads = Threads()
        self._is_flushing = False
        self._written_bytes = self._flushed_bytes = 0
        self.durable_bytes: int | None = None
        """If it is set, what lies beyond so many bytes need not be flushed."""

    def note_write(self, length: int) -> None:
        """Pauses if the disk is behind."""
        self._written_bytes += length
        backlog_bytes = self._written_bytes - self._flushed_bytes
        if backlog_bytes > _FLUSH_ABOVE_BYTES and not self._is_flushing:
            try:  # A descriptor of its own, so that `flush` still learns of every failure.
                fd = os.open(f"/proc/self/fd/{self._fd}", os.O_RDWR)
            except OSError:
                return
            self._is_flushing = True
            self._threads.start(self._keep_up, fd)
        if (excess := backlog_bytes / _PAUSE_ABOVE_BYTES - 1) > 0:
            time.sleep(min(excess * length * _PAUSE_SECONDS_A_BYTE, _LONGEST_PAUSE_SECONDS))

    def flush(self, fd: int) -> None:
        written_bytes = self._written_bytes
        try:
            if self.durable_bytes is None:
                os.fdatasync(fd)
            else:
                flush_first(fd, self.durable_bytes)
        finally:
            self._flushed_bytes = max(self._flushed_bytes, written_bytes)

    def close(self) -> None:
        self._flushed_bytes = self._written_bytes
        self._threads.close()

    def _keep_up(self, fd: int) -> None:
        while self._written_bytes - self._flushed_bytes > _FLUSH_ABOVE_BYTES:
            with suppress(OSError):
                self.flush(fd)
        os.close(fd)
        self._is_flushing = False
