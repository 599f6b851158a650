"""The engine: runs the stores, the journal and the collector so that the promises hold."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from random import Random

from zcachefs import blocking
from zcachefs.cache.directories import DirectoryTree
from zcachefs.cache.notes import Notes
from zcachefs.cache.settings import RunOptions
from zcachefs.cache.worker import Turn, Worker
from zcachefs.counters import Counters
from zcachefs.errors import ClosedError, DeviceError, NoSpaceError
from zcachefs.gc.collector import Collector
from zcachefs.gc.watermarks import Watermarks
from zcachefs.locks import Bell, Lock
from zcachefs.policies.admission import Admission, Governor, Rule
from zcachefs.policies.catalog import Catalog
from zcachefs.policies.protocol import BuffersFull, Environment, Policy, Store
from zcachefs.policies.records import Hasher, Record
from zcachefs.policies.region.policy import POLICY as REGION_POLICY
from zcachefs.policies.region.store import RegionStore
from zcachefs.policies.split import Split
from zcachefs.units import KIB, MIB
from zcachefs.zstorage import recovery
from zcachefs.zstorage.checkpoint import to_json
from zcachefs.zstorage.device import Device
from zcachefs.zstorage.sequence import Sequence
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.superblock import Superblock
from zcachefs.zstorage.zones import METADATA_ACTIVE_ZONES

log = logging.getLogger("zcachefs")

_DATA_BYTES_A_CHECKPOINT_BYTE = 40
"""So checkpoints add 2.5% to the writes, and recovery reads at most 40 checkpoints' worth."""
_JOURNAL_BUFFER_BYTES = 120 * KIB
"""Committed without waiting for a barrier. Writers wait at eight times this."""
_ZONES_A_STREAM = 6
"""A stream keeps one zone half full and one empty, so a store with few zones gets few streams."""


class Engine:
    """Made empty; `restart.restore` loads it, and `start` sets it running."""

    def __init__(
        self, device: Device, superblock: Superblock, policy: Policy, run: RunOptions
    ) -> None:
        self.policy = policy
        self.run = run
        self.lock = Lock()
        self.turn = Turn()
        self.counters = Counters()
        self.sequence = Sequence(run.clock)
        self.hasher = Hasher(superblock.hash_seed)
        self.storage = ZStorage(device, superblock, self.sequence, self.counters)
        self.journal = self.storage.journal
        self.tree = DirectoryTree(self.journal, int(run.clock() * 1e9))
        self.notes = Notes(self.journal)
        self.eviction_listeners: list[Callable[[], None]] = []
        """Called, from any thread, after something may have been evicted. They must not block."""
        self.closed_because: str | None = None
        self.admission: Admission | None = None
        """None when everything is admitted."""
        self._timed_at: float | None = None
        self._worker: Worker | None = None
        self._bell = Bell()
        self._behind = False
        """Writers must run `_catch_up` first: there is a backlog, a fault, or no cache any more."""
        self._checkpoint_tick = self._barrier_sequence = 0
        self._departures_told = 0

        self._catalog = Catalog()
        large_ram_bytes = min(run.ram_bytes // (8 if policy.small_store else 2), 24 * MIB)
        self.file_ram_bytes = min(run.ram_bytes // 8, 32 * MIB)
        zone_count = self.storage.zones.data_zone_count
        write_zones = device.geometry.max_active - METADATA_ACTIVE_ZONES
        small = None
        if policy.small_store:
            rest = run.ram_bytes - large_ram_bytes - self.file_ram_bytes
            its_zones = min(policy.write_zones, write_zones - 1)
            small = policy.small_store(self._environment(1, policy, rest, its_zones, zone_count))
            write_zones -= its_zones
        self.large_share = 1.0 if small is None else small.large_share
        self.large = RegionStore(
            self._environment(
                0, REGION_POLICY, large_ram_bytes, write_zones, zone_count * self.large_share
            )
        )
        self.stores: list[Store] = [self.large] if small is None else [self.large, small]
        self.keys = Split(small, self.large, self._catalog)
        self.collector = Collector(self.storage, dict(enumerate(self.stores)), self.lock)

    @property
    def departures(self) -> int:
        """Changes whenever something may have been evicted."""
        departed = self.counters.departed
        return self.counters.zone_resets + sum(departed.values()) - departed["refused"]

    def start(self) -> None:
        self._checkpoint_tick = self.storage.tick
        self._barrier_sequence = self.sequence.last
        self._behind = self.journal.broken
        self._timed_at = self.run.clock()
        self.admission = self._admission()
        if self.run.background:
            interval = self.run.sync_interval_seconds
            self.journal.interval_seconds = interval or None
            self._worker = Worker(self._bell, self.step, self.sync, interval, self._report)

    def require_open(self) -> None:
        if self.closed_because:
            raise ClosedError(f"the cache at {self.storage.device.path} {self.closed_because}")

    def admits(self, key_hash: int, size_bytes: int) -> bool:
        with self.lock:
            admitted = not self.admission or self.admission.admits(key_hash, size_bytes)
        self.counters.departed["refused"] += not admitted
        return admitted

    def count_running_time(self) -> None:
        if self._timed_at is not None:
            since, self._timed_at = self._timed_at, self.run.clock()
            self.counters.running_seconds += max(self._timed_at - since, 0)

    def put(self, record: Record, head: Record | None = None) -> None:
        """Store a record under a new version. With a `head` it is a chunk, as for `put_chunk`."""
        if self._behind:
            self._catch_up()
        while True:
            self.lock.acquire()  # Compiled, far cheaper than `with`.
            try:
                record.version = self.sequence.take()
                if head is not None:
                    self.large.put_chunk(record, head)
                elif self.keys.put(record):
                    self._journal_invalidation(record.space, record.key_hash, record.version)
                return
            except BuffersFull:
                pass
            finally:
                self.lock.release()
            self._catch_up()

    def remove(self, space: int, key_hash: int, name: bytes) -> None:
        """Goes through even while the device fails writes, as long as memory allows."""
        self.wait_for_journal()
        while True:
            with self.lock:
                version = self.sequence.take()
                try:
                    if self.keys.remove(space, key_hash, name, version):
                        self._journal_invalidation(space, key_hash, version)
                    return
                except BuffersFull:
                    pass
            self._catch_up()

    def wait_for_room(self) -> None:
        """For a change that is only buffered for now: if the device fails writes, it fails too."""
        if self._behind:
            self._catch_up()

    def wait_for_journal(self) -> None:
        self.require_open()
        if self.journal.invalidations.size_bytes > 8 * _JOURNAL_BUFFER_BYTES:
            self._catch_up()

    def step(self) -> bool:
        """Do one unit of background work. False when there is none."""
        with self._writing():
            return self._step()

    def sync(self) -> None:
        """A barrier. The journal is committed even if values cannot be written."""
        with self._writing():
            journal = self.journal
            sequence = self.sequence.last
            if journal.broken:
                self._checkpoint()
            try:
                if sequence != self._barrier_sequence:
                    self._refill()
                    for store in self.stores:
                        store.flush(stop=False)
            finally:
                self._commit()
            self._barrier_sequence = sequence
            if self._checkpoint_is_due():
                self._checkpoint()

    def commit_journal(self) -> None:
        """A barrier that flushes no values."""
        with self._writing():
            self._commit()

    def checkpoint(self) -> None:
        with self._writing():
            self._checkpoint()

    def close(self) -> None:
        """Stop cleanly. Writers must have ended."""
        if self.closed_because:
            return
        if self._worker:
            self._worker.stop()
        try:
            with self._writing():
                self._stop()
        finally:
            self.abandon("is closed")

    def abandon(self, reason: str) -> None:
        """Let go of the device without writing. For a cache with no running thread."""
        self.closed_because = self.closed_because or reason
        self._behind = True
        self._catalog.close()
        self.storage.device.close()

    def watermarks(self) -> Watermarks:
        zones = self.storage.zones
        reserved = sum(-(-store.reserve_bytes() // zones.capacity) for store in self.stores)
        return Watermarks.of(
            zones.data_zone_count,
            reserved + max(self._checkpoint_zones(), self.journal.may_need_a_zone),
        )

    def _environment(
        self, owner: int, policy: Policy, ram_bytes: int, write_zones: int, zone_count: float
    ) -> Environment:
        options = {option.name: option.default for option in policy.options}
        if policy.name == self.policy.name:
            options |= self.storage.superblock.options
        return Environment(
            owner=owner,
            storage=self.storage,
            lock=self.lock,
            options=options,
            ram_bytes=ram_bytes,
            hasher=self.hasher,
            clock=self.run.clock,
            random=Random(self.run.seed),
            counters=self.counters,
            catalog=self._catalog,
            top_directory=self.tree.top_directory,
            background=self.run.background,
            wake=self._wake,
            write_zones=max(min(write_zones, int(zone_count // _ZONES_A_STREAM)), 1),
        )

    def _admission(self) -> Admission | None:
        run, capacity = self.run, self.storage.capacity_bytes
        if run.admission == Rule() and not run.write_budget:
            return None
        governor = None
        if run.write_budget:
            rate = run.write_budget.rate(self.storage.device.geometry.capacity_bytes)
            governor = Governor(rate, self.counters, run.clock, run.ram_bytes)
        return Admission(run.admission, governor, Random(run.seed), capacity, run.ram_bytes)

    def _journal_invalidation(self, space: int, key_hash: int, version: int) -> None:
        invalidations = self.journal.invalidations
        invalidations.add(space, key_hash, version)
        if invalidations.size_bytes > 8 * _JOURNAL_BUFFER_BYTES:
            self._behind = True

    def _wake(self) -> None:
        if self._worker:
            self._bell.ring()
        else:
            self._behind = True

    def _report(self, error: DeviceError) -> None:
        self.storage.warnings.warn("write", str(error))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        self.require_open()  # Before the turn too: in a forked child it may be held for ever.
        blocking.about_to_block()
        try:
            with self.turn:
                self.require_open()
                yield
        except BaseException:
            self._behind = True
            raise
        finally:
            if (departures := self.departures) != self._departures_told:
                self._departures_told = departures
                for listener in self.eviction_listeners:
                    listener()

    def _catch_up(self) -> None:
        """A writer that has outrun the background work does some of it, and gets its errors."""
        blocking.about_to_block()
        with self._writing():
            self._behind = False
            while self._step() and not self._worker:
                pass

    def _step(self) -> bool:
        if self.journal.broken or self._checkpoint_is_due():
            self._checkpoint()
            return True
        if self.journal.pending_bytes > _JOURNAL_BUFFER_BYTES:
            self._commit()
        busy = [store for store in self.stores if store.has_work()]
        if not busy:
            return self.collector.step(self.watermarks())
        self._refill()
        for store in busy:
            if store.has_work():
                store.work()
        self._refill()  # Now, so that a stop need not evict.
        return True

    def _refill(self) -> None:
        self.collector.refill(self.watermarks(), self._shorten_journal)

    def _shorten_journal(self) -> None:
        """Each zone reclaimed adds to it, so in a long collection it could eat what is gained."""
        if self._journal_is_long() and len(self.storage.zones.empty) > self._checkpoint_zones():
            self._checkpoint()

    def _commit(self) -> None:
        try:
            self.journal.commit()
        except DeviceError as error:
            self._report(error)
            self._checkpoint()

    def _snapshot_bytes(self) -> int:
        stores = sum(store.snapshot_bytes() for store in self.stores)
        return stores + 32 * len(self.storage.zmap) + self.tree.snapshot_bytes + 32 * KIB

    def _checkpoint_zones(self) -> int:
        """Beyond the anchor."""
        return int(self._snapshot_bytes() * 1.08 // self.storage.zones.capacity)

    def _checkpoint_is_due(self) -> bool:
        storage, size = self.storage, self._snapshot_bytes()
        data_limit = max(
            _DATA_BYTES_A_CHECKPOINT_BYTE * size, min(storage.capacity_bytes, 256 * MIB)
        )
        return storage.tick - self._checkpoint_tick > data_limit or self._journal_is_long()

    def _journal_is_long(self) -> bool:
        size = self.journal.size_bytes
        return (
            size > min(self.storage.zones.capacity // 2, 16 * MIB) and size > self._snapshot_bytes()
        )

    def _checkpoint(self, *, stop: bool = False) -> None:
        needed = self._checkpoint_zones()
        self.collector.refill(Watermarks(needed, needed))
        with self.lock:
            cut = self.journal.cut()
            self.count_running_time()
            sections = [
                [to_json(self.counters.as_dict())],
                recovery.snapshot(self.storage),
                self.tree.snapshot(stop=stop),
                self.notes.snapshot(),
                *(store.snapshot(stop=stop) for store in self.stores),
            ]
        self.journal.checkpoint(cut, sections, stop=stop)
        self._checkpoint_tick = self.storage.tick

    def _stop(self) -> None:
        try:
            try:
                self._flush_for_stop()
            except NoSpaceError:
                self._refill()
                self._flush_for_stop()
            self._checkpoint(stop=True)
        except DeviceError:
            with suppress(DeviceError):
                self._commit()
            if self.journal.has_unsaved_entries:
                log.error("the journal cannot be written; emptying the cache rather than go stale")
                self.journal.abandon()
            raise

    def _flush_for_stop(self) -> None:
        if self.journal.broken:
            self._checkpoint()
        for store in self.stores:
            store.flush(stop=True)
