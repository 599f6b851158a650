"""The dirty-range journal: what the cache durably knows of the origin, in one note.

Each commit of the note costs two pages, and a write waits for it. So commits have to be earned, by
bytes written and by time; one that is not, doubles the size of the ranges. Scattered writes thus
soon need none, and pay with more to compare after a crash. Ranges that go quiet are cleared.
"""

import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import trio

from zcachefs.cache.copies import Copies
from zcachefs.errors import DeviceError
from zcachefs.nbd.origin import Origin
from zcachefs.nbd.ranges import FINEST_SHIFT, Ranges

_MOST_NOTED, _MOST_RECENT = 256, 1024
"""The first keeps the note within a barrier's one page."""
_BYTES_A_COMMIT, _SECONDS_A_COMMIT, _MOST_CREDIT = 1 << 17, 0.05, 4
_LEASE_NS = 1_500_000_000
"""Our own writes change a file's ctime too, so they are only made within a recorded lease."""
_LONGEST_WRITE_NS = 10**9
_MOST_DOUBTED_BYTES = 1 << 30


def _read_note(
    changed_ns: int, lease_ns: int, dirty: list[int], shift: int = FINEST_SHIFT
) -> tuple[int, int, Ranges]:
    """Format 1's has no shift."""
    if not FINEST_SHIFT <= shift <= 64 or any(number << shift >> 64 for number in dirty):
        raise ValueError("the dirty ranges lie on no disk")
    return int(changed_ns), int(lease_ns), Ranges(_MOST_NOTED, int(shift), dirty)


class Intents:
    """Its coroutines and `try_writing` are for the event loop. The rest wait for a device."""

    def __init__(self, copies: Copies, origin: Origin) -> None:
        self._copies = copies
        self._origin = origin
        self._identity = origin.identity
        self._changed_ns = origin.changed_ns
        self._lease_ns = 0
        self._lock = trio.Lock()
        self.noted = Ranges(_MOST_NOTED)
        """Where writes may not be durable, on either side. It is replaced, and never changed."""
        self.is_saved = False
        """Otherwise the device has failed, the copies are flagged, and writes do not wait."""
        self._writing: list[tuple[int, int]] = []
        self._recent = Ranges(_MOST_RECENT)
        """Written since `settle` last began."""
        self._written_bytes = 0
        self._committed_at = -math.inf
        self._credit: float = _MOST_CREDIT

    def recall(self) -> bool:
        """Note where the last run may have left the cache stale. False if anywhere."""
        if self._identity is None or not (saved := self._copies.recall(self._identity, _read_note)):
            return False
        changed_ns, lease_ns, noted = saved
        if self._changed_ns != changed_ns:
            if not changed_ns < self._changed_ns <= lease_ns + _LONGEST_WRITE_NS:
                return False
            # The last change may be ours, or another's just after the crash. If cheap, make sure.
            if self._origin.size_bytes <= _MOST_DOUBTED_BYTES:
                noted = self._everything()
        self.noted = noted
        return True

    def begin(self, *, is_doubting: bool) -> None:
        """Unless it `is_doubting` what is noted, the cache now agrees with the origin."""
        self._flush()
        self._save(self.noted if is_doubting else Ranges(_MOST_NOTED), 0)

    def try_writing(self, offset: int, length: int) -> bool:
        """As `writing`, for a write that is made at once. False if it would have to wait."""
        if not self._is_covered(offset, length):
            return False
        self._recent.add(offset, length)
        self._written_bytes += length
        return True

    @asynccontextmanager
    async def writing(self, offset: int, length: int) -> AsyncIterator[None]:
        self._recent.add(offset, length)
        self._written_bytes += length
        self._writing.append((offset, length))
        try:
            if not self._is_covered(offset, length):
                async with self._lock:
                    if not self._is_covered(offset, length):
                        await self._extend()
            yield
        finally:
            self._writing.remove((offset, length))

    async def renew_lease(self) -> None:
        """Ahead of need, so that a busy client does not wait for it. Call every second."""
        if self._changed_ns and self._written_bytes >= _BYTES_A_COMMIT and self.is_saved:
            async with self._lock:
                await self._commit(self.noted, time.time_ns() + _LEASE_NS)

    async def mend(self) -> None:
        """Try the device again."""
        with suppress(DeviceError):  # First with what is pending, or notes would pile up there.
            await trio.to_thread.run_sync(self._copies.cache.engine.scheduler.commit_journal)
            async with self._lock:
                self.noted = self._everything()
                await self._commit(self.noted, time.time_ns() + _LEASE_NS)

    async def settle(self, is_trusted: Callable[[], bool]) -> None:
        """Clear the ranges that were quiet since the last call, once their writes are durable.

        None is cleared while it may have blocks that cannot be trusted.
        """
        earlier, self._recent = self._recent, Ranges(_MOST_RECENT)
        for span in self._writing:
            self._recent.add(*span)
        narrowed = self.noted.narrowed_to(earlier, self._recent)
        if narrowed.size_bytes == self.noted.size_bytes:
            self.noted = narrowed
        elif self.is_saved and is_trusted():
            changed_ns = await trio.to_thread.run_sync(self._flush)
            async with self._lock:
                if self.is_saved and is_trusted():
                    self.noted = self.noted.narrowed_to(earlier, self._recent)
                    if not self.noted.numbers:
                        self._note_own_changes(changed_ns)
                    await self._commit(self.noted, self._lease_ns if self.noted.numbers else 0)

    def close(self, is_trusted: Callable[[], bool]) -> None:
        """Once nothing is being written."""
        if self.noted.numbers or self._recent.numbers or not self.is_saved:
            self._note_own_changes(self._flush())
            if is_trusted():
                self._save(Ranges(_MOST_NOTED), 0)

    def _is_covered(self, offset: int, length: int) -> bool:
        if self._identity is None or not self.is_saved:  # The next start will be cold.
            return True
        is_leased = not self._changed_ns or time.time_ns() <= self._lease_ns
        return is_leased and self.noted.covers(offset, length)

    def _flush(self) -> int:
        """Returns the time of the last change."""
        self._origin.flush(with_times=True)
        return self._origin.changed_ns

    async def _extend(self) -> None:
        """To every write that is waiting."""
        seconds = time.monotonic() - self._committed_at
        earned = min(self._written_bytes / _BYTES_A_COMMIT, seconds / _SECONDS_A_COMMIT)
        credit, noted = min(self._credit + earned, _MOST_CREDIT), self.noted.copy()
        if not all(noted.covers(*span) for span in self._writing):
            if credit < 1 and noted.numbers:
                noted.coarsen()
            credit = max(credit - 1, 0)
        self._credit = credit
        for span in self._writing:
            noted.add(*span)
        await self._commit(noted, time.time_ns() + _LEASE_NS)

    async def _commit(self, noted: Ranges, lease_ns: int) -> None:
        self._written_bytes, self._committed_at = 0, time.monotonic()
        await trio.to_thread.run_sync(self._save, noted, lease_ns)

    def _note_own_changes(self, changed_ns: int) -> None:
        """A later change is another's, and must go on showing."""
        if changed_ns <= self._lease_ns + _LONGEST_WRITE_NS:
            self._changed_ns = changed_ns

    def _everything(self) -> Ranges:
        return Ranges(_MOST_NOTED, max(self._origin.size_bytes.bit_length(), FINEST_SHIFT), [0])

    def _save(self, noted: Ranges, lease_ns: int) -> None:
        """This also makes every removal so far durable."""
        times = {"changed_ns": self._changed_ns, "lease_ns": lease_ns}
        try:
            self._copies.remember(
                self._identity, **times, shift=noted.shift, dirty=sorted(noted.numbers)
            )
        except DeviceError:
            self.noted, self.is_saved = self._everything(), False
        else:
            self.noted, self._lease_ns, self.is_saved = noted, lease_ns, True
