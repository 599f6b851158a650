"""Makes the kernel drop names.

That locks their directory, which a request that we have yet to answer may hold. So a thread of its
own does it.
"""

import threading
import time
from collections import deque
from contextlib import suppress

import pyfuse3
import trio

from zcachefs.fuse.inodes import Key
from zcachefs.locks import Bell

_PATIENCE_SECONDS = 0.002


class Withdrawals:
    def __init__(self) -> None:
        self._wrong: deque[Key] = deque()
        self._surplus: deque[Key] = deque()
        self._bell = Bell()
        self._thread = threading.Thread(target=self._run, name="zcachefs-invalidate")
        self._is_stopping = False
        self.spared: dict[int, float] = {}
        """Until when a directory keeps its surplus: lookups would queue behind us for its lock."""

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Waits for the kernel, which may be waiting for us: requests must still be answered."""
        self._is_stopping = True
        self._bell.ring()
        self._thread.join()

    @property
    def surplus_count(self) -> int:
        return len(self._surplus)

    def add_wrong(self, key: Key) -> None:
        """One that no longer leads where the kernel thinks. From any thread."""
        self._wrong.append(key)
        self._bell.ring()

    def add_surplus(self, keys: list[Key]) -> None:
        """Only to save memory."""
        self._surplus += keys
        self._bell.ring()

    async def wait_for(self, key: Key, until: float) -> None:
        while key in list(self._wrong) and time.monotonic() < until:
            await trio.sleep(_PATIENCE_SECONDS)

    def _run(self) -> None:
        while not self._is_stopping:
            if self._wrong:
                _withdraw(self._wrong[0])
                self._wrong.popleft()
            elif not self._surplus:
                self._bell.wait()
            elif time.monotonic() >= self.spared.get((key := self._surplus.popleft())[0], 0):
                _withdraw(key)


def _withdraw(key: Key) -> None:
    with suppress(OSError):  # The kernel has dropped it already.
        pyfuse3.invalidate_entry(*key)
