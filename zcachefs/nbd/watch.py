"""Notices that something else writes a local origin, and tells that from our own writes.

No one sign is enough, so there are four:

| sign | shows | misses |
| --- | --- | --- |
| a writer closes it | any kind of write from this machine | writers that keep it open |
| a write's event has another's process id | that write, even among ours | mappings and AIO |
| /proc shows another writer | that it may change with no sign | other users and containers |
| its stamp changes | any write, from anywhere | those made while we write too |

The first three see only this machine's writes, by this device node. Where they may miss one, a
time of our own writes is a *blind spell*, after which `audit` compares the cache with the origin.
"""

import errno
import os
import threading
from collections.abc import Callable
from time import monotonic

from zcachefs.concurrency import blocking
from zcachefs.nbd.origin import Watch
from zcachefs.nbd.stamps import Stamps, is_too_recent
from zcachefs.syscalls.notifications import (
    CLOSED_BY_READER,
    CLOSED_BY_WRITER,
    MODIFIED,
    OPENED,
    OVERFLOWED,
    Notifications,
)
from zcachefs.syscalls.writers import find_writer
from zcachefs.text.warnings import Warnings

_QUIET_SECONDS = 1.0
"""A comparison waits so long after a change. A stamp changes before the data does, and a coarse
one does not change again for the writes that follow at once."""
_SEARCHES_AN_OPEN = 2
"""An open is reported before /proc shows it, so one search may come too early."""
_SEARCH_SHARE, _SEARCH_BURST_SECONDS = 0.1, 1.0
"""Reads wait for searches for this share of the time, after a burst. Beyond that, as beside a
program that opens the origin again and again, they go to the origin instead."""


class LocalWatch(Watch):
    def __init__(
        self, fd: int, name: str, stamps: Stamps, renew: Callable[[], None], *, is_vouched: bool
    ) -> None:
        """Watch the origin that `fd` has open.

        `renew` makes the descriptor read what the origin now holds. If the user has vouched for
        the origin, there are no blind spells.
        """
        super().__init__()
        self._fd = fd
        self._name = name
        self._stamps = stamps
        self._renew = renew
        self._is_vouched = is_vouched
        self._warnings = Warnings()

        self._quick_lock = threading.Lock()
        """It guards the events and instant stamps, and is never held across a wait."""
        self._slow_lock = threading.Lock()
        """It guards other stamps, and renewals. It is taken before the quick one."""
        self._search_lock = threading.Lock()
        self._count_lock = threading.Lock()

        self._begun = self._ended = self._flushed = self._stamped = 0
        """These count our own writes. The last says how many the latest stamp surely shows."""
        self._stamp = stamps.take(is_idle=True)
        self._events = Notifications(fd)
        self._opens = self._opens_searched = 0
        """These count the opens by others, and those that a search has followed. Even one that
        seems closed again needs it, since its event may stand for two."""
        self._held_open = 0
        """About so many have opened it and not closed it. /proc may hide them."""
        self._writer: int | None = None
        self._searches_paid_at = 0.0
        self._searches_due = 1
        self._renewals_due = self._renewals_done = 0
        self._quiet_at = 0.0
        self.blind_spells = int(not is_vouched and is_too_recent(os.fstat(fd).st_ctime_ns))

    @property
    def is_disturbed(self) -> bool:
        return self._writer is not None or self._needs_renewal or monotonic() < self._quiet_at

    def glance(self) -> bool:
        # The lock is asked last, since its holder may have taken a sign and not yet acted on it.
        has_news = self._events.has_any() or self._stamps.is_due() or self._quick_lock.locked()
        if has_news and not self._try_to_catch_up():
            return False
        return self._opens == self._opens_searched and self._renewals_due == self._renewals_done

    def look(self) -> bool:
        self._catch_up()
        opens = self._opens
        if self._opens_searched < opens:
            with self._search_lock:
                owed_seconds = (self._searches_paid_at - monotonic()) * _SEARCH_SHARE
                if self._opens_searched < opens and owed_seconds < _SEARCH_BURST_SECONDS:
                    self._search()
        return self._opens_searched >= opens

    def poll(self) -> None:
        self._take_in_slow_stamp()
        try:
            self._catch_up()
            with self._search_lock:
                if self._searches_due or self._writer or not self._events.reports_opens:
                    self._searches_due = max(self._searches_due - 1, 0)
                    self._search()
        except OSError as error:
            self._warnings.warn("error", f"cannot watch origin {self._name}: {error}")

    def note_difference(self) -> None:
        self._renewals_due += 1
        self._note_change()

    def begin_write(self) -> None:
        """Count a write of ours, after taking in any change that it would hide or be lost to."""
        starts_blind_spell = self._begun == self._stamped and not self._sees_all_writes
        if starts_blind_spell and not self._stamps.is_instant:
            blocking.about_to_block()
            self._take_in_slow_stamp()
        may_be_replaced = (
            self._events.has_more_than_writes() or self._quick_lock.locked() or self._needs_renewal
        )
        if (starts_blind_spell or may_be_replaced) and not self._try_to_catch_up():
            blocking.about_to_block()
            self._catch_up()
        with self._count_lock:
            self._begun += 1

    def end_write(self) -> None:
        with self._count_lock:
            self._ended += 1

    def flush_with(self, flush: Callable[[], None]) -> None:
        """Call `flush`, after which the stamp shows every write of ours that had ended before."""
        ended = self._ended
        flush()
        with self._count_lock:
            self._flushed = max(self._flushed, ended)

    def close(self) -> None:
        self._events.close()

    @property
    def _needs_renewal(self) -> bool:
        return self._renewals_due != self._renewals_done

    @property
    def _sees_all_writes(self) -> bool:
        """Whether another's write would show even while we write too."""
        events = self._events
        is_told = self._stamps.is_instant and events.reports_opens and events.reports_writes
        return self._is_vouched or (is_told and not self._held_open)

    def _try_to_catch_up(self) -> bool:
        """Do as `_catch_up`, or return False if that would wait or fail."""
        if not self._quick_lock.acquire(False):
            return False
        try:
            self._take_in_quick_signs()
        except OSError:
            return False
        finally:
            self._quick_lock.release()
        return not self._needs_renewal

    def _catch_up(self) -> None:
        """Take in the signs that cost no wait, and renew the descriptor if it is out of date."""
        with self._quick_lock:
            self._take_in_quick_signs()
        if self._needs_renewal:
            self._renew_descriptor()

    def _take_in_quick_signs(self) -> None:
        for mask in self._events.take():
            if mask & (MODIFIED | CLOSED_BY_WRITER | OVERFLOWED):
                self._note_change()
            if mask & (OPENED | OVERFLOWED):
                self._opens += 1
                self._held_open += 1
                self._searches_due = _SEARCHES_AN_OPEN
            elif mask & (CLOSED_BY_READER | CLOSED_BY_WRITER):
                self._held_open = max(self._held_open - 1, 0)
        if self._stamps.is_instant:
            self._take_in_stamp(self._ended)

    def _take_in_slow_stamp(self) -> None:
        if self._stamps.is_instant:
            return
        with self._slow_lock:
            try:
                self._take_in_stamp(self._flushed)
            except OSError as error:  # If its server is only away, a later stamp shows the change.
                if error.errno == errno.ESTALE:
                    self.note_difference()

    def _take_in_stamp(self, shown_writes: int) -> None:
        """Compare the stamp with the last. It will show at least so many of our own writes."""
        stamp = self._stamps.take(is_idle=self._begun == shown_writes)
        we_wrote, self._stamped = self._begun != self._stamped, shown_writes
        if we_wrote and not self._sees_all_writes:
            self.blind_spells += 1
        if stamp != self._stamp:
            is_reshaped, self._stamp = stamp[0] != self._stamp[0], stamp
            if is_reshaped or not we_wrote:
                self._renewals_due += is_reshaped or not self._stamps.is_instant
                self._note_change()

    def _renew_descriptor(self) -> None:
        with self._slow_lock:
            if (due := self._renewals_due) != self._renewals_done:
                self._renew()
                self._events.follow()
                self._searches_due = _SEARCHES_AN_OPEN
                self._note_change()
                self._renewals_done = due

    def _search(self) -> None:
        """Find out whether any who have it open could write it."""
        opens, earlier, started = self._opens, self._writer, monotonic()
        self._writer = writer = find_writer(self._fd, earlier)
        if writer != earlier:
            self._note_change()
            if writer:
                message = f"process {writer} has origin {self._name} open for writing"
                self._warnings.warn("writer", f"{message}; reads pass through until it closes it")
        self._opens_searched = opens
        cost_seconds = (monotonic() - started) / _SEARCH_SHARE
        self._searches_paid_at = max(self._searches_paid_at, started) + cost_seconds

    def _note_change(self) -> None:
        self._quiet_at = monotonic() + _QUIET_SECONDS
        self.on_change()
