"""What the small-object stores have in common: records wait in DRAM, and removals are records.

Their batches are sized for the device, so they are made anew when a full disk changes its size.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from zcachefs.gc.owner import Verdict
from zcachefs.policies.catalog import Key, Stamped
from zcachefs.policies.hashes import LAST_HASH
from zcachefs.policies.protocol import BuffersFull, Environment, Recovered
from zcachefs.policies.records import CHUNK_SPACE, STORE_SPACE, TOMBSTONE, Record
from zcachefs.policies.small.buffers import LASTING, SHADOWS, Batch, Buffers
from zcachefs.policies.small.idleness import Idleness
from zcachefs.policies.small.packing import slices_of
from zcachefs.policies.small.pages import MAX_RECORD_BYTES
from zcachefs.policies.small.runs import RECORDS, Run
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zmap import Region

_MOST_OVERFLOW = 1 << 16
"""Removals that may go to the voids in a row, before one must wait for the buffers."""


class BufferedStore(ABC):
    max_record_bytes = MAX_RECORD_BYTES
    large_share = 1.0
    record_kinds: tuple[int, ...] = (RECORDS,)
    """Of its pages."""

    def __init__(self, env: Environment) -> None:
        self._env = env
        self._storage = env.storage
        self._buffers = Buffers()
        self._batches = self._buffers.batches
        self._voids = Voids()
        self._dropped_spaces: deque[int] = deque(maxlen=256)
        """The latest, whose records need not be written again."""
        self._overflow = 0
        """The removals in a row that found the buffers full."""
        self._written_bytes = 0
        """By clients, in this run."""
        self._backlog = 0
        """The batches that `_rebatch` left to be written before writers go on."""
        self._whole_bytes = self._sized_for_bytes = env.storage.capacity_bytes
        self._batch_bytes = self._size_for(self._whole_bytes)
        self._idleness = Idleness(env.clock, self._early_allowance_bytes())

    @property
    def environment(self) -> Environment:
        return self._env

    @abstractmethod
    def _size_for(self, capacity_bytes: int) -> int:
        """Get ready for a device of that size. Returns the size of a batch."""

    @abstractmethod
    def _new_batch(self) -> Batch: ...

    @abstractmethod
    def _is_due(self) -> bool:
        """Whether there is work that does not wait for a quiet spell."""

    @abstractmethod
    def _work(self) -> None: ...

    @abstractmethod
    def _runs(self) -> Iterable[Run]:
        """The runs on the device that were once batches."""

    @abstractmethod
    def _batch_for(self, record: Record) -> Batch:
        """A batch that the record fits, or `BuffersFull`. Lock held."""

    @abstractmethod
    def _on_flash(self, record: Record) -> bool:
        """Whether the device may hold a version of its key. No I/O; lock held."""

    @abstractmethod
    def _find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        """The newest record of a key, wherever it is, even a tombstone or a void one."""

    @abstractmethod
    def _surveyed(self) -> Iterable[Stamped]:
        """One pass over the device. Each record has a stamp, higher the later it will be evicted.

        It is 0 unless a lookup comes to the record, if to no newer one. The store calls
        `Catalog.note_loss` whenever that may have ceased to be so.
        """

    def get(self, space: int, key_hash: int, name: bytes, use: bool = True) -> Record | None:
        void_below = self._voids.version(key_hash)  # First: it is lifted once the old one has gone.
        record = self._find(space, key_hash, name, use)
        if record is None or record.flags & TOMBSTONE or record.version < void_below:
            return None
        return record

    def peek(self, space: int, key_hash: int, name: bytes) -> Record | None:
        return self.get(space, key_hash, name, False)

    def note_miss(self, key_hash: int) -> None:  # noqa: B027
        """A client asked for the key in vain, through whichever front. No lock is held."""

    def put(self, record: Record) -> bool:
        batch = self._batch_for(record)
        must_journal = self._buffers.mark(record, self._on_flash)
        self._buffers.put(record, batch)
        self._written_bytes += record.size_bytes
        return must_journal

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        tombstone = Record(space, key_hash, name, b"", version, flags=TOMBSTONE)
        must_journal = self._buffers.mark(tombstone, self._on_flash)
        if not tombstone.flags & SHADOWS:
            self._buffers.discard(tombstone)
            return False
        try:
            self._buffers.put(tombstone, self._batch_for(tombstone))
            self._overflow = 0
        except BuffersFull:  # A removal must work even while the device fails writes.
            if self._overflow >= _MOST_OVERFLOW:
                raise
            self._overflow += 1
            self._voids.add(key_hash, version)
            self._buffers.discard(tombstone)
        return must_journal

    def keys(self) -> Iterator[Key]:
        return ((each.space, each.key_hash, each.name) for each, _ in self.survey())

    def survey(self) -> Iterator[Stamped]:
        """The records of `keys`, stamped where that saves a lookup. Tombstones come too."""
        for batch in list(self._batches):
            for records in slices_of(batch):
                yield from [(each, 0) for each in records]
        void_below = self._voids.version
        for each, stamp in self._surveyed():
            is_void = each.flags & TOMBSTONE or each.version < void_below(each.key_hash)
            yield each, 0 if is_void else stamp

    def drop_space(self, space: int) -> None:
        self._dropped_spaces.append(space)
        for batch in self._batches:
            batch.drop_space(space)

    def has_work(self) -> bool:
        return self._is_due() or self._is_idle()

    def work(self) -> None:
        if self._is_due():
            self._work()
        elif self._is_idle():
            self._idleness.pay(self._early_cost_bytes())
            self._write_early()

    def fit(self) -> None:
        """Fit the batches to the device's size, in steps of a half."""
        halvings = round(math.log2(self._whole_bytes / self._storage.capacity_bytes))
        if (capacity_bytes := self._whole_bytes >> halvings) != self._sized_for_bytes:
            with self._env.lock:
                self._sized_for_bytes, before = capacity_bytes, self._batch_bytes
                self._batch_bytes = self._size_for(capacity_bytes)
                if self._batch_bytes != before:
                    self._rebatch()

    def is_over_share(self) -> bool:
        return False

    def reclaim(self, region: Region) -> Verdict:
        return Verdict.DROP

    def surplus_bytes(self) -> int:
        """Of its snapshot, which go once all its regions have been taken back."""
        return 0

    def vacate(self, region: Region) -> None:  # noqa: B027
        """All that lived in it has been taken back."""

    def take_back(self, records: Iterable[Record]) -> None:
        """Live ones, from the oldest region, which is about to go. Has the turn; evicts nothing."""
        for record in records:
            record.flags &= ~(SHADOWS | LASTING)  # The journal has not voided the original.
            self._take_back(record)

    def _take_back(self, record: Record) -> None:
        """For a policy that `resizes`."""
        raise NotImplementedError

    def _early_allowance_bytes(self) -> int:
        return 2 * self._batch_bytes

    def _early_cost_bytes(self) -> int:
        """What `_write_early` would add to the writes."""
        return PAGE_BYTES

    def _write_early(self) -> None:
        with self._env.lock:
            if not self._batches[0].count:
                self._batches.reverse()
            self._batches[0].exposed = True

    def _is_idle(self) -> bool:
        buffered = sum([batch.live_bytes for batch in self._batches])
        return self._idleness.is_quiet(self._written_bytes, buffered) and self._idleness.allows(
            buffered, self._early_cost_bytes(), self._batch_bytes, self._runs()
        )

    def _pour_into_new_batches(self) -> None:
        """Readers take no lock, so a record is in one of `_batches` throughout. Lock held."""
        old = self._batches[:]
        self._batches.append(self._new_batch())
        for batch in old:
            while not batch.pour_into(self._batches[-1]):
                self._batches.append(self._new_batch())
        del self._batches[: len(old)]
        self._env.catalog.start_over()

    def _rebatch(self) -> None:
        """Those beyond two are a backlog, which writers wait for."""
        self._pour_into_new_batches()
        self._backlog = len(self._batches) - 1
        self._turn_over()

    def _turn_over(self) -> None:
        """After the first batch has left."""
        if len(self._batches) < 2:
            self._batches.append(self._new_batch())
        self._backlog = max(self._backlog - 1, 0)
        self._batches[0].exposed = self._backlog > 0

    def _is_superseded(self, record: Record) -> bool:
        """Whether a record from the device must not go back into the buffers. Lock held."""
        is_buffered = self._buffers.find(record.space, record.key_hash, record.name) is not None
        return is_buffered or self._voids.covers(record.key_hash, record.version)

    def _dump_voids(self) -> bytes:
        """A checkpoint forgets the journal, and a crash would lose the buffers. Lock held."""
        return b"".join([self._voids.dump(), *(batch.shadows() for batch in self._batches)])

    def _load_voids(self, blob: bytes, recovered: Recovered) -> None:
        self._voids.load(blob)
        for space, key_hash, version in recovered.invalidations:
            if space not in (CHUNK_SPACE, STORE_SPACE):
                self._voids.add(key_hash, version)

    def _lift_needless_voids(self, may_hold: Callable[[int], bool]) -> None:
        """After `_load_voids`: those of the hashes that the device has no record of."""
        for key_hash, version in self._each_void():
            if not may_hold(key_hash):
                self._voids.lift(key_hash, version)

    def _each_void(self) -> Iterator[tuple[int, int]]:
        """Hashes and versions. They may be lifted meanwhile."""
        start = 0
        while start <= LAST_HASH and (found := self._voids.between(start, LAST_HASH, 1024)):
            yield from found
            start = found[-1][0] + 1
