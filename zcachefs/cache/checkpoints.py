"""When a checkpoint is due, and its writing, a few frames at a time between other work."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import chain

from zcachefs.cache.directories import DirectoryTree
from zcachefs.cache.notes import Notes
from zcachefs.concurrency.locks import Lock
from zcachefs.policies.protocol import Store, Tiered
from zcachefs.text.units import KIB, MIB, round_up
from zcachefs.zstorage import recovery
from zcachefs.zstorage.checkpoint import Section, Unhurried, serialise
from zcachefs.zstorage.frames import MAX_PAYLOAD_BYTES
from zcachefs.zstorage.storage import ZStorage

_DATA_BYTES_A_CHECKPOINT_BYTE = 40
"""So checkpoints add 2.5% to the writes, and recovery reads about 40 checkpoints' worth."""
_DATA_BYTES_MEANWHILE = 4
"""For each byte of a checkpoint, at most, while it is being written."""
_FRAME_OVERHEAD = 1.08
_GROWTH = 1.25
"""Of the stores, between two looks at their size."""


@dataclass
class _Running:
    pieces: Iterator[bytes]
    tick: int
    stop: bool
    mends: bool
    """The journal was broken before it began."""
    buffer: bytearray = field(default_factory=bytearray)
    frames: int = 0


class Checkpoints:
    """For the thread that is in charge."""

    def __init__(
        self,
        storage: ZStorage,
        stores: list[Store],
        tree: DirectoryTree,
        notes: Notes,
        lock: Lock,
        ram_bytes: int,
    ) -> None:
        self._storage = storage
        self._journal = storage.journal
        self._stores = stores
        self._tiered = [store for store in stores if isinstance(store, Tiered)]
        self._tree = tree
        self._notes = notes
        self._lock = lock
        self._most_copied_bytes = ram_bytes // 8
        self._running: _Running | None = None
        self.last_tick = 0
        self.count = 0
        """Begun in this run."""
        self.is_wanted = False
        """Whether or not enough has been written."""

    @property
    def is_running(self) -> bool:
        return self._running is not None

    def size_bytes(self) -> int:
        stores = sum(store.snapshot_bytes() for store in self._stores)
        return stores + 32 * len(self._storage.zmap) + self._tree.snapshot_bytes + 32 * KIB

    def zones_needed(self, *, stop: bool = True) -> int:
        """Beyond the anchor, and those that a running one has."""
        successor, size_bytes = self._journal.successor, self.size_bytes()
        if not stop:
            size_bytes -= sum(store.tier_bytes() for store in self._tiered)
        zones = int(size_bytes * _FRAME_OVERHEAD // self._storage.zones.whole_capacity)
        return max(zones - (len(successor.chain) - 1 if successor else 0), 0)

    def reserve(self) -> None:
        """Blocks for the next one and some journal, in an image. Raises `DiskFullError`."""
        if self._storage.device.is_sparse and not self._running:
            zones = self._storage.zones
            step = min(zones.whole_capacity // 2, MIB)
            size = int(self.size_bytes() * _FRAME_OVERHEAD * _GROWTH)
            zones.reserve_for_log(round_up(size + step // 2, step))

    def is_due(self) -> bool:
        storage, size = self._storage, self.size_bytes()
        data_limit = max(
            _DATA_BYTES_A_CHECKPOINT_BYTE * size, min(storage.capacity_bytes, 256 * MIB)
        )
        is_late = storage.tick - self.last_tick > data_limit
        return is_late or self.is_wanted or self.journal_is_long()

    def journal_is_long(self, more_bytes: int = 0) -> bool:
        size, zones = self._journal.size_bytes + more_bytes, self._storage.zones
        return size > min(zones.whole_capacity // 2, 16 * MIB) and size > self.size_bytes()

    def begin(self, *, stop: bool = False) -> None:
        """While none is running. It is written at once if the small store needs that."""
        self.count += 1
        self.is_wanted = False
        storage, tick = self._storage, self._storage.tick
        try:
            with self._lock:
                cut = self._journal.cut()
                tree = self._tree.snapshot(stop=stop)
                own = [recovery.snapshot(storage), tree, self._notes.snapshot()]
                large, *small = (store.snapshot(stop=stop) for store in self._stores)
            small = [self._copied(section) for section in small]
        except BaseException:
            self._journal.broken = True  # Or it would go on without the cut.
            raise
        is_captured = all(isinstance(section, list | Unhurried) for section in small)
        with self._or_abort(), nullcontext() if is_captured else storage.turn.kept():
            self._journal.begin_checkpoint(cut)
        pieces = serialise([[], *own, large, *small])
        self._running = _Running(pieces, tick, stop, mends=self._journal.broken)
        if self._running.mends or not is_captured:
            with storage.turn.kept():
                self.finish()

    def advance(self) -> None:
        """By a frame, or as many as it takes to keep ahead of the writers."""
        while running := self._running:
            self._write_frame(running)
            written_meanwhile = self._storage.tick - running.tick
            if running.frames * MAX_PAYLOAD_BYTES * _DATA_BYTES_MEANWHILE >= written_meanwhile:
                break

    def finish(self) -> None:
        while self._running:
            self._write_frame(self._running)

    def abort(self) -> None:
        self._running = None
        self._journal.abort_checkpoint()

    def _copied(self, section: Section) -> Section:
        """As a list if that takes little memory, so that the store can go on working."""
        if isinstance(section, list | Unhurried):
            return section
        blobs, rest, size_bytes = [], iter(section), 0
        for blob in rest:
            blobs.append(blob)
            if (size_bytes := size_bytes + len(blob)) > self._most_copied_bytes:
                return chain(blobs, rest)
        return blobs

    def _write_frame(self, running: _Running) -> None:
        if self._journal.broken and not running.mends:
            self.abort()  # It may have missed a barrier.
            return
        with self._or_abort():
            while len(running.buffer) < MAX_PAYLOAD_BYTES and (
                (piece := next(running.pieces, None)) is not None
            ):
                running.buffer += piece
            if running.buffer:
                self._journal.add_to_checkpoint(running.buffer)
                running.frames += 1
                self._journal.commit_if_due()
                self._storage.turn.offer()
            else:
                self._journal.end_checkpoint(stop=running.stop)
                self._running, self.last_tick = None, running.tick

    @contextmanager
    def _or_abort(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.abort()
            raise
