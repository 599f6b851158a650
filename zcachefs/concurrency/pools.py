"""A bound on the bytes that several tasks hold together."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import trio

from zcachefs.text.warnings import Warnings

_PATIENCE_SECONDS = 1.0


class Pool:
    """Bytes, granted in the order asked."""

    def __init__(self, size_bytes: int) -> None:
        self._free_bytes = size_bytes
        self._waiting: deque[tuple[int, trio.Event]] = deque()
        self._stalled: dict[trio.CancelScope, float] = {}
        """With when they began, the oldest first."""
        self._warnings = Warnings()

    def try_take(self, size_bytes: int) -> bool:
        if self._waiting or size_bytes > self._free_bytes:
            return False
        self._free_bytes -= size_bytes
        return True

    async def take(self, size_bytes: int) -> None:
        if self.try_take(size_bytes):
            return None
        granted, seconds = trio.Event(), _PATIENCE_SECONDS
        self._waiting.append((size_bytes, granted))
        try:
            while True:
                with trio.move_on_after(seconds):
                    return await granted.wait()
                self._break_stalled()
                seconds = _PATIENCE_SECONDS / 4
        except BaseException:
            if not granted.is_set():
                self._waiting.remove((size_bytes, granted))
            self.give(size_bytes * granted.is_set())
            raise

    def give(self, size_bytes: int) -> None:
        self._free_bytes += size_bytes
        while self._waiting and self._waiting[0][0] <= self._free_bytes:
            size_bytes, granted = self._waiting.popleft()
            self._free_bytes -= size_bytes
            granted.set()

    @contextmanager
    def awaiting_client(self) -> Iterator[None]:
        """For a holder. Its connection is broken if both this and another's `take` last long."""
        with trio.CancelScope() as scope:
            self._stalled[scope] = trio.current_time()
            try:
                yield
            finally:
                del self._stalled[scope]
        if scope.cancelled_caught:
            self._warnings.warn("stalled", "hung up on a stalled client, whose memory others need")
            raise trio.BrokenResourceError

    def _break_stalled(self) -> None:
        for scope, since in self._stalled.items():
            if trio.current_time() - since < _PATIENCE_SECONDS:
                break
            scope.cancel()


class Lease:
    """One holder's part of a pool, until the end of its `with`."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.size_bytes = 0

    def __enter__(self) -> "Lease":
        return self

    def __exit__(self, *_: object) -> None:
        self.keep(0)

    def try_add(self, size_bytes: int) -> bool:
        if is_granted := self.pool.try_take(size_bytes):
            self.size_bytes += size_bytes
        return is_granted

    async def add(self, size_bytes: int) -> None:
        await self.pool.take(size_bytes)
        self.size_bytes += size_bytes

    def keep(self, most_bytes: int) -> None:
        if most_bytes < self.size_bytes:
            self.pool.give(self.size_bytes - most_bytes)
            self.size_bytes = most_bytes
