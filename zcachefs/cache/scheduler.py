"""What is written to the device when: buffers, barriers, collection and checkpoints.

Background work goes in short steps. A writer whose buffers are full writes one itself, even while
a barrier, a collection or a checkpoint is under way: see `zcachefs.zstorage.turn`.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Protocol, TypeVar

from zcachefs.cache.checkpoints import Checkpoints
from zcachefs.concurrency import blocking
from zcachefs.concurrency.locks import Bell
from zcachefs.errors import DeviceError, DiskFullError, NoSpaceError
from zcachefs.gc.collector import Collector
from zcachefs.gc.pace import Pace
from zcachefs.gc.watermarks import Watermarks
from zcachefs.policies.protocol import Fitting, Store
from zcachefs.text.units import KIB
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.turn import FOR_EVER

log = logging.getLogger("zcachefs")

Result = TypeVar("Result")

JOURNAL_BUFFER_BYTES = 120 * KIB
"""Committed without waiting for a barrier."""
MOST_PENDING_BYTES = 8 * JOURNAL_BUFFER_BYTES
"""Writers wait above this."""
_PATIENCE_SECONDS = 0.005
"""Then a writer looks again whether there is room, which the turn's holder may have made."""
_SHORT_RUN_BYTES = 32 * KIB
"""Of journal. With this to spare, the next opening that changes nothing needs no checkpoint."""
_COLLECTIONS_A_SYNC = 3
"""Beside writers, there would be no end to them."""
_MOST_GIVINGS_BACK, _MOST_IN_VAIN = 200, 3
"""On a full disk: the attempts at one job, and those in a row that free nothing."""


class Host(Protocol):
    """The engine."""

    storage: ZStorage
    stores: list[Store]

    def require_open(self) -> None: ...

    def after_work(self) -> None: ...


class Scheduler:
    def __init__(
        self, host: Host, collector: Collector, pace: Pace, checkpoints: Checkpoints, behind: Bell
    ) -> None:
        """`behind` is rung when writers must `catch_up` first: there is a backlog or a fault."""
        self._host = host
        self._storage = host.storage
        self._zones = host.storage.zones
        self._journal = host.storage.journal
        self._stores = host.stores
        self._fitting = [store for store in host.stores if isinstance(store, Fitting)]
        self._collector = collector
        self._pace = pace
        self._checkpoints = checkpoints
        self._behind = behind
        self._first_sequence = self._barrier_sequence = -1
        self._units_done = self._opening_checkpoints = 0
        self.wake_worker: Callable[[], None] | None = None
        """Without a worker, writers do all of its work."""

    @property
    def is_unchanged(self) -> bool:
        """The cache is just as its opening left it, so nothing need be written or evicted."""
        has_checkpointed = self._checkpoints.count != self._opening_checkpoints
        return not (self._has_changes or self._journal.broken or has_checkpointed)

    def start(self) -> None:
        self._checkpoints.last_tick = self._storage.tick
        self._first_sequence = self._barrier_sequence = self._storage.sequence.last
        self._opening_checkpoints = self._checkpoints.count
        self.fit()
        with suppress(DeviceError):  # Nothing is evicted for it until something is written.
            self._checkpoints.reserve()
        if self._journal.broken:
            self._behind.ring()

    def watermarks(self) -> Watermarks:
        zones = self._zones
        if zones.space.limit_bytes is None:
            return self.whole_watermarks()
        # On a full disk a checkpoint has its spare zones, which do not count as vacant.
        reserved = min(self._stores_zones(), zones.data_zone_count // 3)
        return Watermarks.of(zones.data_zone_count, reserved)

    def whole_watermarks(self) -> Watermarks:
        """As if the disk had room."""
        for_checkpoint = self._checkpoints.zones_needed()
        reserved = self._stores_zones() + max(for_checkpoint, self._journal.may_need_a_zone)
        deferrable = 0 if self._journal.successor else for_checkpoint
        return Watermarks.of(self._zones.whole_zone_count, reserved, deferrable)

    def has_room(self) -> bool:
        return self._pace.has_room(self.watermarks())

    def step(self) -> bool:
        """Do one unit of background work. False when there is none."""
        with self._in_charge():
            return self._coping(self._step) or self._checkpoints.is_running

    def catch_up(self) -> None:
        """A writer that has outrun the background work does some of it, and gets its errors."""
        self._behind.wait(0)
        if self.wake_worker is None:
            with self._in_charge():
                while self._coping(self._step):
                    pass
        elif not self._write_on_loan():
            with self._in_charge(_PATIENCE_SECONDS) as in_charge:
                if in_charge:
                    self._coping(self._write)
        if self.wake_worker:
            self.wake_worker()

    def sync(self) -> None:
        """A barrier, and then the eviction that it causes: left alone, the cache now stays put."""
        self.barrier()
        if self.wake_worker and not self.is_unchanged:
            with self._in_charge(), suppress(NoSpaceError):
                self._coping(self._settle)

    def barrier(self) -> None:
        """The journal is committed even if values cannot be written."""
        with self._in_charge():
            sequence = self._storage.sequence.last
            self._coping(self._mend)
            try:
                if sequence != self._barrier_sequence:
                    with suppress(DiskFullError):
                        self._coping(self._flush)
            finally:
                self._coping(self._commit)
            self._barrier_sequence = sequence
            self._coping(self._advance_checkpoint)

    def keep_a_zone(self) -> None:
        """Before a write within a barrier, which must leave one for GC to move open files to."""
        if len(self._zones.empty) < 2:
            with suppress(NoSpaceError):  # The write shows whether there is really none.
                self._refill()

    def commit_journal(self) -> None:
        """A barrier that flushes no values."""
        self.perform(self._commit)

    def checkpoint(self) -> None:
        self.perform(self._checkpoint)

    def perform(self, job: Callable[[], None]) -> None:
        """With the turn, and again if the disk under an image is full."""
        with self._in_charge():
            self._coping(job)

    def shorten_journal(self) -> None:
        """Each zone reclaimed adds to it, so in a long collection it could eat what is gained."""
        checkpoints = self._checkpoints
        if checkpoints.journal_is_long() and len(self._zones.empty) > checkpoints.zones_needed():
            if checkpoints.is_running and not self._journal.broken:
                checkpoints.finish()
            else:
                self._checkpoint()

    def fit(self) -> None:
        for store in self._fitting:
            store.fit()

    def stop(self) -> None:
        """Writers and the worker must have ended."""
        with self._in_charge():
            # An opening's checkpoint, as for a migration, lacks what only a stop's holds.
            is_saved = self.is_unchanged and not self._opening_checkpoints
            if is_saved and not self._checkpoints.journal_is_long(_SHORT_RUN_BYTES):
                with suppress(DeviceError):
                    self._journal.commit(stop=True)
                    return
            try:
                self._checkpoints.abort()  # The flush may need its zones.
                try:
                    self._coping(self._flush_and_stop)
                except DiskFullError:  # What there is no room for is evicted.
                    self._coping(partial(self._checkpoint, stop=True))
            except DeviceError:
                with suppress(DeviceError):
                    self._commit()
                if self._journal.has_unsaved_entries and self._has_changes:
                    log.error(
                        "the journal cannot be written; emptying the cache rather than go stale"
                    )
                    self._journal.abandon()
                raise

    def report(self, error: DeviceError) -> None:
        if not isinstance(error, DiskFullError):  # Which is told once, as it begins.
            self._storage.warnings.warn("write", str(error))

    @property
    def _has_changes(self) -> bool:
        return self._storage.sequence.last != self._first_sequence or self._journal.has_events

    @contextmanager
    def _in_charge(self, seconds: float = FOR_EVER) -> Iterator[bool]:
        self._host.require_open()  # Before the turn too: in a forked child it may be held for ever.
        blocking.about_to_block()
        with self._working(), self._storage.turn.in_charge(seconds) as in_charge:
            self._host.require_open()
            yield in_charge

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._behind.ring()
            raise
        finally:
            self._host.after_work()

    def _coping(self, job: Callable[[], Result]) -> Result:
        """Whenever the file system under an image is full, give space back and try again."""
        space, in_vain = self._zones.space, 0
        for attempt in range(_MOST_GIVINGS_BACK):
            tick = self._storage.tick
            try:
                return job()
            except DiskFullError:
                held_bytes = space.held_bytes
                self._zones.shrink(is_stuck=attempt > 0 and tick == self._storage.tick)
                self.fit()
                self._collector.give_back(self.watermarks())
                self._checkpoints.is_wanted |= self._zones.anchors_hold_too_much
                in_vain = in_vain + 1 if space.held_bytes >= held_bytes else 0
                if in_vain == _MOST_IN_VAIN:
                    raise
        return job()

    def _stores_zones(self) -> int:
        return sum(-(-each.reserve_bytes() // self._zones.capacity) for each in self._stores)

    def _step(self) -> bool:
        busy = self._write()
        collecting = self._collector.step(self.watermarks())
        self._advance_checkpoint()
        return busy or collecting

    def _write(self) -> bool:
        """What writers may be waiting for. False if there was no buffer to write."""
        self._mend()
        self._zones.measure()
        self.fit()
        if self._journal.pending.size_bytes > JOURNAL_BUFFER_BYTES:
            self._commit()
        if self.is_unchanged:
            return False  # Whatever the last run left undone can wait.
        if busy := any(store.has_work() for store in self._stores):
            self._refill()
            self._work()
            self._refill()  # Now, so that a stop need not evict.
        if not busy or self._zones.space.limit_bytes is None:  # The work may make it need less.
            self._checkpoints.reserve()
        return busy

    def _write_on_loan(self) -> bool:
        """False if more is needed than the writing of a buffer."""
        self._host.require_open()
        units_done = self._units_done
        with self._working(), self._storage.turn.borrowed(_PATIENCE_SECONDS) as borrowed:
            if not borrowed or units_done != self._units_done:
                return True  # There may be room by now.
            self._host.require_open()
            if (
                self._journal.broken
                or self._journal.pending.size_bytes > MOST_PENDING_BYTES
                or not self._pace.can_spare_a_zone(self.watermarks())
            ):
                return False
            with suppress(NoSpaceError):
                self._work()
                return True
        return False

    def _work(self) -> None:
        for store in self._stores:
            if store.has_work():
                store.work()
                self._units_done += 1

    def _refill(self) -> None:
        self._collector.refill(self.watermarks(), self.shorten_journal)

    def _flush(self) -> None:
        self._refill()
        for store in self._stores:
            store.flush(stop=False)
        if self._zones.space.limit_bytes is not None:
            self._collector.free_dead_zones()

    def _settle(self) -> None:
        self._refill()
        for _ in range(_COLLECTIONS_A_SYNC):
            if not self._collector.step(self.watermarks()):
                break

    def _flush_and_stop(self) -> None:
        self._mend()
        for store in self._stores:
            try:
                store.flush(stop=True)
            except DiskFullError:
                raise
            except NoSpaceError:
                self._refill()
                store.flush(stop=True)
        self._checkpoint(stop=True)

    def _mend(self) -> None:
        if self._journal.broken:
            self._checkpoint()

    def _commit(self) -> None:
        try:
            self._journal.commit()
        except DeviceError as error:
            self.report(error)
            self._checkpoint()

    def _advance_checkpoint(self) -> None:
        checkpoints = self._checkpoints
        if checkpoints.is_running:
            checkpoints.advance()
        elif checkpoints.is_due() and not self._pace.is_catching_up(self.watermarks()):
            self._begin_checkpoint()

    def _checkpoint(self, *, stop: bool = False) -> None:
        self._begin_checkpoint(stop=stop)
        self._checkpoints.finish()

    def _begin_checkpoint(self, *, stop: bool = False) -> None:
        self._checkpoints.abort()
        self._collector.make_empty(self._checkpoints.zones_needed(stop=stop))
        self._checkpoints.begin(stop=stop)
