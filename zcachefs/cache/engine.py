"""The engine: puts the stores, the journal and the collector together so that the promises hold."""

from collections.abc import Callable
from random import Random

from zcachefs.cache.checkpoints import Checkpoints
from zcachefs.cache.directories import DirectoryTree
from zcachefs.cache.notes import Notes
from zcachefs.cache.scheduler import MOST_PENDING_BYTES, Scheduler
from zcachefs.cache.settings import RunOptions
from zcachefs.cache.worker import Worker
from zcachefs.concurrency import blocking
from zcachefs.concurrency.locks import Bell, Lock
from zcachefs.errors import ClosedError
from zcachefs.gc.collector import Collector
from zcachefs.gc.pace import Pace
from zcachefs.policies.admission import Admission, Governor, Rule
from zcachefs.policies.catalog import Catalog
from zcachefs.policies.options import options_in_force
from zcachefs.policies.protocol import BuffersFull, Environment, Policy, Store
from zcachefs.policies.records import Hasher, Record
from zcachefs.policies.region.policy import POLICY as REGION_POLICY
from zcachefs.policies.region.store import RegionStore
from zcachefs.policies.split import Split
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.clock import Clock
from zcachefs.zstorage.counters import Counters
from zcachefs.zstorage.device import Device
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.superblock import Superblock
from zcachefs.zstorage.zones import METADATA_ACTIVE_ZONES

_ZONES_A_STREAM = 6
"""A stream keeps one zone half full and one empty, so a store with few zones gets few streams."""
_BYTES_A_PAUSE, _PAUSE_SECONDS = 64 * KIB, 0.005
_MOST_PENDING_BYTES = MOST_PENDING_BYTES
"""Compiled, a C constant."""


class Engine:
    """Made empty; `restart.restore` loads it, and `start` sets it running."""

    def __init__(
        self, device: Device, superblock: Superblock, policy: Policy, run: RunOptions
    ) -> None:
        self.policy = policy
        self.run = run
        self.lock = Lock()
        self.counters = Counters()
        self.clock = Clock(run.clock)
        self.hasher = Hasher(superblock.hash_seed)
        self.storage = ZStorage(device, superblock, self.clock, self.counters)
        self.sequence = self.storage.sequence
        self.journal = self.storage.journal
        self._pending = self.journal.pending
        self.tree = DirectoryTree(self.journal, self.wall_ns())
        self.notes = Notes(self.journal)
        self.eviction_listeners: list[Callable[[], None]] = []
        """Called, from any thread, after something may have been evicted. They must not block."""
        self.closed_because: str | None = None
        self.admission: Admission | None = None
        """None when everything is admitted."""
        self._timed_at: float | None = None
        self._worker: Worker | None = None
        self._behind = Bell()
        self._work_bell = Bell() if run.background else self._behind
        self._departures_told = 0

        self._catalog = Catalog(self.counters)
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
        self.keys = Split(small, self.large, self._catalog, self.lock, policy.interleaves)
        self._pace = Pace(self.storage, self.stores, leads=run.background)
        self._collector_is_behind = self._pace.is_behind
        owners = dict(enumerate(self.stores))
        self.collector = Collector(self.storage, owners, self.lock, self._pace)
        self._unpaused_bytes = 0
        checkpoints = Checkpoints(
            self.storage, self.stores, self.tree, self.notes, self.lock, run.ram_bytes
        )
        self.scheduler = Scheduler(self, self.collector, self._pace, checkpoints, self._behind)

    @property
    def departures(self) -> int:
        """Changes whenever something may have been evicted."""
        return self.counters.departures()

    def start(self) -> None:
        self._timed_at = self.clock.steady()
        self._departures_told = self.departures
        self.admission = self._admission()
        self.scheduler.start()
        if self.run.background:
            interval = self.run.sync_interval_seconds
            self.journal.interval_seconds = interval or None
            self.scheduler.wake_worker = self._work_bell.ring
            self._worker = Worker(self.scheduler, self._work_bell, interval)

    def wall_ns(self) -> int:
        """For times that people see."""
        return int(self.clock.wall() * 1e9)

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
            since, self._timed_at = self._timed_at, self.clock.steady()
            self.counters.running_seconds += max(self._timed_at - since, 0)

    def put(self, record: Record, head: Record | None = None) -> None:
        """Store a record under a new version. With a `head` it is a chunk, as for `put_chunk`."""
        if self._collector_is_behind.is_rung:
            self._slow_down(record.size_bytes)
        if self._behind.is_rung:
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
        if self._behind.is_rung:
            self._catch_up()

    def wait_for_journal(self) -> None:
        self.require_open()
        if self._pending.size_bytes > _MOST_PENDING_BYTES:
            self._catch_up()

    def after_work(self) -> None:
        """For the scheduler to call."""
        self.count_running_time()
        if (departures := self.departures) != self._departures_told:
            self._departures_told = departures
            for listener in self.eviction_listeners:
                listener()

    def close(self) -> None:
        """Stop cleanly. Writers must have ended."""
        if self.closed_because:
            return
        if self._worker:
            self._worker.stop()
        try:
            self.count_running_time()
            self.scheduler.stop()
            self.journal.copies.close(remove=True)
        finally:
            self.abandon("is closed")

    def abandon(self, reason: str) -> None:
        """Let go of the device without writing, as the death of the process would.

        For a cache with no running thread.
        """
        self.closed_because = self.closed_because or reason
        self._behind.ring()
        self._catalog.close()
        self.journal.copies.close(remove=False)
        self.storage.device.close()

    def _environment(
        self, owner: int, policy: Policy, ram_bytes: int, write_zones: int, zone_count: float
    ) -> Environment:
        stored = self.storage.superblock.options if policy.name == self.policy.name else {}
        return Environment(
            owner=owner,
            storage=self.storage,
            lock=self.lock,
            options=options_in_force(policy.options, stored),
            ram_bytes=ram_bytes,
            hasher=self.hasher,
            clock=self.clock,
            random=Random(self.run.seed),
            counters=self.counters,
            catalog=self._catalog,
            top_directory=self.tree.top_directory,
            background=self.run.background,
            wake=self._work_bell.ring,
            write_zones=max(min(write_zones, int(zone_count // _ZONES_A_STREAM)), 1),
            refill=lambda: self.scheduler.keep_a_zone(),
            in_passes=self.run.in_passes,
            has_room=lambda: self.scheduler.has_room(),
        )

    def _admission(self) -> Admission | None:
        run, capacity = self.run, self.storage.capacity_bytes
        if run.admission == Rule() and not run.write_budget:
            return None
        governor = None
        if run.write_budget:
            rate = run.write_budget.rate(self.storage.device.geometry.capacity_bytes)
            governor = Governor(rate, self.counters, self.clock, run.ram_bytes)
        return Admission(run.admission, governor, Random(run.seed), capacity, run.ram_bytes)

    def _journal_invalidation(self, space: int, key_hash: int, version: int) -> None:
        self._pending.invalidate(space, key_hash, version)
        if self._pending.size_bytes > _MOST_PENDING_BYTES:
            self._behind.ring()

    def _slow_down(self, size_bytes: int) -> None:
        if self._unpaused_bytes + size_bytes < _BYTES_A_PAUSE:
            self._unpaused_bytes += size_bytes
        else:
            blocking.about_to_wait()
            Bell().wait(_PAUSE_SECONDS * self._pace.lag_zones)  # No signal ends this sleep.
            self._unpaused_bytes = 0

    def _catch_up(self) -> None:
        blocking.about_to_block()
        self.scheduler.catch_up()
