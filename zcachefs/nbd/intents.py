"""The dirty-range journal: what the cache durably knows of the origin, in one note.

Each commit of the note costs two pages, and a write waits for it. So commits have to be earned, by
bytes written and by time; one that is not, doubles the size of the ranges. Scattered writes thus
soon need none, and pay with more to compare after a crash. Ranges that go quiet are cleared.
"""

import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import trio

from zcachefs.cache.copies import Copies
from zcachefs.errors import DeviceError
from zcachefs.nbd.origin import Origin
from zcachefs.nbd.ranges import FINEST_SHIFT, Ranges
from zcachefs.nbd.stamps import is_too_recent

_MOST_NOTED, _MOST_RECENT = 256, 1024
"""The first keeps the note within a barrier's one page."""
_BYTES_A_COMMIT, _SECONDS_A_COMMIT, _MOST_CREDIT = 1 << 17, 0.05, 4
_UNKNOWN_NS = -1
"""This is noted as the time of the last change if the cache may not show every change up to it."""
_NAMELESS = "nameless"
"""This is noted for an origin with no identity, whose dirty ranges may still get late writes."""


class _Note(NamedTuple):
    changed_ns: int
    dirty: Ranges
    flag_home: str | None


def _read_note(
    changed_ns: int,
    dirty: list[int],
    shift: int = FINEST_SHIFT,
    flag_home: str | None = None,
    lease_ns: int = 0,
) -> _Note:
    """Format 1's note has no shift. Formats 1 and 2 have a lease, which is of no more use."""
    if not FINEST_SHIFT <= shift <= 64 or any(number << shift >> 64 for number in dirty):
        raise ValueError("the dirty ranges lie on no disk")
    return _Note(int(changed_ns), Ranges(_MOST_NOTED, int(shift), dirty), flag_home)


class Intents:
    """Its coroutines and `try_writing` are for the event loop. The rest wait for a device."""

    def __init__(self, copies: Copies, origin: Origin) -> None:
        self._copies = copies
        self._origin = origin
        self._identity = origin.identity
        self._changed_ns = origin.changed_ns
        relies_on_flag = self._identity and not (self._changed_ns or origin.hides_changes)
        self._flag_home = copies.flag_home() if relies_on_flag else None
        """It is noted during a run if only the flag would show that the note has fallen behind."""
        self._has_unsaved_change = False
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
        if not (note := self._copies.recall(self._identity or _NAMELESS, _read_note)):
            return False
        # After a crash the last change may be ours, but another's just after it looks the same.
        may_have_changed = self._origin.hides_changes or self._changed_ns != note.changed_ns
        may_be_flagged = note.flag_home and note.flag_home != self._flag_home
        self.noted = self.everything() if may_have_changed or may_be_flagged else note.dirty
        return self._identity is not None

    def begin(self, *, is_doubting: bool) -> None:
        """Unless it `is_doubting` what is noted, the cache now agrees with the origin."""
        self._changed_ns = self._flush()
        self._save(self.noted if is_doubting else Ranges(_MOST_NOTED))

    def note_change(self) -> None:
        """Have the next note say that any block may be stale. Any thread may call this."""
        self._has_unsaved_change = True

    async def save_change(self) -> None:
        """Write that note if it is due, since not every change shows at the next start."""
        async with self._lock:
            if self._has_unsaved_change and self.noted.covers(0, self._origin.size_bytes):
                self._has_unsaved_change = False
            elif self._has_unsaved_change:
                await self._commit(self.everything())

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

    async def mend(self) -> None:
        """Try the device again."""
        with suppress(DeviceError):  # First with what is pending, or notes would pile up there.
            await trio.to_thread.run_sync(self._copies.cache.engine.scheduler.commit_journal)
            async with self._lock:
                self.noted = self.everything()
                await self._commit(self.noted)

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
                    self._changed_ns = changed_ns
                    await self._commit(self.noted)

    def close(self, is_trusted: Callable[[], bool]) -> None:
        """Once nothing is being written."""
        is_dirty = self.noted.numbers or self._recent.numbers or self._changed_ns == _UNKNOWN_NS
        if not (is_dirty or self._flag_home or self._has_unsaved_change):
            return
        changed_ns = self._flush() if is_dirty else self._changed_ns
        if is_trusted():
            self._changed_ns, self._flag_home = changed_ns, None
            self._save(Ranges(_MOST_NOTED))
        elif self._has_unsaved_change:
            self._save(self.everything())

    def everything(self) -> Ranges:
        return Ranges(_MOST_NOTED, max(self._origin.size_bytes.bit_length(), FINEST_SHIFT), [0])

    def _is_covered(self, offset: int, length: int) -> bool:
        return not self.is_saved or self.noted.covers(offset, length)

    def _flush(self) -> int:
        """Flush the origin, and return the time of its last change.

        The watch is asked afterwards, so any change of another's up to then is in doubt by now.
        """
        origin, watch = self._origin, self._origin.watch
        origin.flush(with_times=True)
        self._identity, changed_ns = origin.identity, origin.changed_ns
        watch.poll()
        is_telling = watch.audited_spells == watch.blind_spells and not is_too_recent(changed_ns)
        return changed_ns if is_telling else _UNKNOWN_NS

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
        await self._commit(noted)

    async def _commit(self, noted: Ranges) -> None:
        self._written_bytes, self._committed_at = 0, time.monotonic()
        await trio.to_thread.run_sync(self._save, noted)

    def _save(self, noted: Ranges) -> None:
        """This also makes every removal so far durable."""
        if self._has_unsaved_change:
            self._has_unsaved_change, noted = False, self.everything()
        facts = {
            "changed_ns": self._changed_ns,
            "shift": noted.shift,
            "dirty": sorted(noted.numbers),
        }
        home = {"flag_home": self._flag_home} if self._flag_home else {}
        try:
            self._copies.remember(self._identity or _NAMELESS, **facts, **home)
        except DeviceError:
            self.noted, self.is_saved = self.everything(), False
        else:
            self.noted, self.is_saved = noted, True
