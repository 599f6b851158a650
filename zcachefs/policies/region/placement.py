"""Where a record goes: into the lane for its prospects, and for a file's, by way of staging.

Objects that will die together should share a zone. So there is a lane for new ones, one for those
that have proved themselves, and one for the short-lived, as far as the drive has zones to write to.

Programs write a file under a temporary name, rename it and change its mode, and each step replaces
its record. Staging holds such records in memory for a while, so that only the last is written, in
the lane that its final name deserves.
"""

from collections.abc import Iterable
from contextlib import suppress

from zcachefs.concurrency import blocking
from zcachefs.policies.lifetimes import Lifetimes
from zcachefs.policies.protocol import BuffersFull, Environment
from zcachefs.policies.records import CHUNK_SPACE, CHUNKED, Record
from zcachefs.policies.region import manifests
from zcachefs.policies.region.buffer import CHECKSUM_BYTES, WriteBuffer
from zcachefs.policies.region.index import MAX_REGION_BYTES, RegionIndex
from zcachefs.policies.region.lane import Lane
from zcachefs.policies.region.policy import region_bytes
from zcachefs.policies.region.reuse import EPOCHS_A_TURNOVER, RETURNED
from zcachefs.policies.region.wholes import Wholes
from zcachefs.text.units import MIB
from zcachefs.zstorage.device import PAGE_BYTES

STAGING = 0
"""The id of a region that is never on the device."""

_FAIR_TURNOVERS = 0.2, 0.1, 0.2
"""By lane. What has proved itself has had one fair time already."""
_BYTES_A_STAGED_RECORD = 400
_RETURNED, _CHUNKED = RETURNED, CHUNKED
"""Compiled, C constants."""


class Placement:
    """Needs the lock, unless a method says otherwise."""

    def __init__(self, env: Environment, index: RegionIndex, wholes: Wholes, sorts: bool) -> None:
        """Unless it `sorts`, only what GC rescues has a lane of its own."""
        storage = env.storage
        lane_count = min(env.write_zones, 3 if sorts else 2)
        self._sorts = sorts
        self._env = env
        self._index = index
        self._reuse = index.reuse
        self._wholes = wholes
        self._clock = env.clock
        self._lifetimes = Lifetimes(storage, env.clock)
        # The lanes' buffers together fit one zone, and so does staging.
        budget = min(16 * MIB, storage.zones.capacity, env.ram_bytes * 2 // 3)
        self._most_staged_bytes = min(storage.zones.capacity, env.ram_bytes - budget)
        self._buffer_count = max(budget // MIB, 4) if budget >= 2 * MIB else 2
        buffer_bytes = max(budget // self._buffer_count // PAGE_BYTES, 1) * PAGE_BYTES
        sizes = buffer_bytes, region_bytes(storage.device.geometry, env.options)
        self._lanes = [
            Lane(env, index, number, turnovers * EPOCHS_A_TURNOVER, *sizes)
            for number, turnovers in enumerate(_FAIR_TURNOVERS[:lane_count])
        ]
        self._new = self._lanes[0]
        self.proven = self._lanes[1] if lane_count > 1 else self._new
        """What GC rescues goes here too."""
        self._brief = self._lanes[-1]
        self._in_use = {self._new}
        self._staging = index.add_region(STAGING, 0)
        self._staged: dict[tuple[int, int], tuple[Record, Lane]] = {}
        """The oldest first."""
        self._staged_bytes = 0

    def make_room(self, record: Record, head: Record) -> Lane:
        """`head` is the record itself, or for a chunk, what its manifest will be like.

        Returns the lane to `place` it in, or raises `BuffersFull`.
        """
        lane = self._new
        if self._sorts and self._index.standing_for(head.space, head.key_hash) >= _RETURNED:
            lane = self.proven
        if 0 < head.expires_ms <= self._brief_until_ms():
            lane = self._brief
        if not self._stages(record):
            self._make_room_in(lane, record)
            return lane
        self._in_use.add(lane)
        while self._staged_bytes + _staged_bytes_of(record) > self._most_staged_bytes:
            self._release_oldest()
        return lane

    def place(self, record: Record, lane: Lane) -> bool:
        """Cannot fail, if the lock was held since `make_room`. True if it replaced a version."""
        now_ms = self._clock.now_ms() if record.expires_ms else 0
        self.unstage(record.space, record.key_hash)
        if self._stages(record):
            self._staged[record.space, record.key_hash] = record, lane
            self._staged_bytes += _staged_bytes_of(record)
            usage = self._staging
            offset = record.version % MAX_REGION_BYTES  # So that a reader can tell two apart.
            size = CHECKSUM_BYTES + record.size_bytes
        else:
            usage = lane.usage
            offset, size = lane.append(record)
            self._reuse.advance(size)
        replaced = self._index.put(record, usage, offset, size, now_ms)
        if record.flags & _CHUNKED:
            self._wholes.adopt(record, written=True)
            for chunk_id in manifests.ids_of(record) if self._staged else ():
                if staged := self._staged.get((CHUNK_SPACE, chunk_id)):
                    self._staged[CHUNK_SPACE, chunk_id] = staged[0], lane
        return replaced

    def staged(self, space: int, key_hash: int) -> Record | None:
        """Needs no lock."""
        found = self._staged.get((space, key_hash))
        return found[0] if found else None

    def unstage(self, space: int, key_hash: int) -> None:
        """The key is leaving the index."""
        if self._staged and (found := self._staged.pop((space, key_hash), None)):
            self._staged_bytes -= _staged_bytes_of(found[0])

    def unstage_chunks(self, ids: Iterable[int]) -> None:
        for chunk_id in ids if self._staged else ():
            self.unstage(CHUNK_SPACE, chunk_id)

    def move(self, record: Record, lane: Lane) -> int:
        """Give a record that the index holds a new place. Returns its size."""
        if not lane.takes(record):
            lane.renew(record)
        offset, size = lane.append(record)
        self._index.relocate(record, lane.usage, offset, size, self._clock.now_ms())
        return size

    def has_work(self) -> bool:
        """Needs no lock."""
        return self._sealed_count() > 0

    def write_one(self) -> None:
        """Needs the turn, not the lock."""
        max(self._lanes, key=_sealed_count_of).write_one()
        self._lifetimes.measure()

    def write_all(self, *, collects: bool = False) -> None:
        """What has been placed so far. Needs the turn, not the lock.

        Writers compete for the buffers, so only if it `collects` can it be sure of enough zones.
        """
        last_version = self._env.storage.sequence.last
        while not self._release_up_to(last_version):
            max(self._lanes, key=_sealed_count_of).write_oldest(1, collects=collects)
        for lane in self._lanes:
            lane.write_all(collects=collects)
        self._lifetimes.measure()

    def reserve_bytes(self) -> int:
        """Each lane that takes clients' writes may need a new zone."""
        capacity: int = self._env.storage.zones.capacity
        return len(self._in_use) * capacity

    def unwritten(self) -> list[WriteBuffer]:
        return [buffer for lane in self._lanes for buffer in lane.unwritten()]

    def _brief_until_ms(self) -> int:
        return (
            self._clock.now_ms() + self._lifetimes.brief_ms if self._brief is not self.proven else 0
        )

    def _stages(self, record: Record) -> bool:
        return record.provisional and _staged_bytes_of(record) <= self._most_staged_bytes

    def _sealed_count(self) -> int:
        return sum(map(_sealed_count_of, self._lanes))

    def _make_room_in(self, lane: Lane, record: Record) -> None:
        if lane.takes(record):
            return
        blocking.about_to_interpret()
        self._in_use.add(lane)
        lane.seal()
        self._env.wake()
        if self._sealed_count() >= self._buffer_count:
            raise BuffersFull
        lane.renew(record)

    def _release_up_to(self, version: int) -> bool:
        """False if the buffers fill first. Takes the lock for a record at a time."""
        with suppress(BuffersFull):
            while True:
                with self._env.lock:
                    oldest = next(iter(self._staged.values()), None)
                    if oldest is None or oldest[0].version > version:
                        return True
                    self._release_oldest()
        return False

    def _release_oldest(self) -> None:
        record, lane = next(iter(self._staged.values()))
        if self._index.holds(record.space, record.key_hash):  # Or it has expired.
            self._make_room_in(lane, record)
            self._reuse.advance(self.move(record, lane))
            if record.flags & _CHUNKED:
                self._wholes.adopt(record, written=True)
        self.unstage(record.space, record.key_hash)


def _staged_bytes_of(record: Record) -> int:
    return record.size_bytes + _BYTES_A_STAGED_RECORD


def _sealed_count_of(lane: Lane) -> int:
    return len(lane.sealed)
