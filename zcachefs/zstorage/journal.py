"""The journal: what changed since the checkpoint that the regions themselves do not tell.

Entries gather in `pending` from any thread. `commit` makes them durable, and a checkpoint starts a
new log that does not need them; both belong to the thread that is in charge.
"""

import os
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

from zcachefs.errors import DamageError, DeviceError
from zcachefs.text.units import MIB
from zcachefs.zstorage import pending
from zcachefs.zstorage.checkpoint import to_json
from zcachefs.zstorage.clock import Clock
from zcachefs.zstorage.counters import WriteCause
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.frames import MIN_FRAME_BYTES, Kind
from zcachefs.zstorage.metalog import LogWriter, SavedLog
from zcachefs.zstorage.pending_copies import PendingCopies
from zcachefs.zstorage.sequence import Sequence
from zcachefs.zstorage.superblock import Superblock
from zcachefs.zstorage.zones import Zones

_BARRIER = struct.Struct("<QQI")
_EVENT = struct.Struct("<BH")
_VOID_BYTES = PAGE_BYTES + MIN_FRAME_BYTES


class Event(IntEnum):
    REGION_DROPPED = 1
    DIRECTORY = 2
    NOTE = 3
    CLOCK = 4
    ERAS = 5
    STATE = 6
    """The counters and the like. Every barrier ends with this and the two before it."""
    LENT = 7
    """A record has become a chunk where it lies."""


@dataclass(frozen=True)
class Barrier:
    """One commit."""

    sequence: int
    durable_stamp: int
    """Every extent stamped up to here was flushed before this commit was written."""
    events: list[tuple[int, bytes]]
    invalidations: bytes

    def encode(self) -> bytes:
        head = _BARRIER.pack(self.sequence, self.durable_stamp, len(self.events))
        events = (_EVENT.pack(kind, len(payload)) + payload for kind, payload in self.events)
        return b"".join([head, *events, self.invalidations])

    @classmethod
    def decode(cls, entries: bytes) -> "Barrier":
        sequence, durable_stamp, event_count = _BARRIER.unpack_from(entries)
        events, at = [], _BARRIER.size
        for _ in range(event_count):
            kind, length = _EVENT.unpack_from(entries, at)
            at += _EVENT.size + length
            events.append((kind, entries[at - length : at]))
        if at > len(entries):
            raise DamageError("the journal does not decode: an event ends early")
        return cls(sequence, durable_stamp, events, entries[at:])


class Journal:
    def __init__(
        self, zones: Zones, superblock: Superblock, sequence: Sequence, clock: Clock
    ) -> None:
        self._zones = zones
        self.superblock = superblock
        self._sequence = sequence
        self._clock = clock
        self._log: LogWriter | None = None
        self._generation = 0
        self._mark = self._saved_mark = int.from_bytes(os.urandom(7))
        self._durable_stamp = 0
        self._taken_unsaved = self._busy = False
        self._committed_at = time.monotonic()
        self.pending = pending.Pending()
        self.copies = PendingCopies(zones.device, self.pending)
        self.successor: LogWriter | None = None
        """The log whose checkpoint is being written."""
        self.interval_seconds: float | None = None
        self.has_events = False
        """This run has recorded one that a checkpoint would show, notes aside."""
        self.unflushed = False
        """Set by whoever writes data."""
        self.broken = True
        """The log cannot be added to. Only a checkpoint mends that."""

    @property
    def log_id(self) -> int:
        return self._log.log_id if self._log else 0

    @property
    def size_bytes(self) -> int:
        """On the device, beside the checkpoint."""
        return self._log.journal_bytes if self._log else 0

    @property
    def has_unsaved_entries(self) -> bool:
        return self._taken_unsaved or self.pending.size_bytes > 0

    @property
    def mark(self) -> int:
        """For `has_saved`: it stands for the entries so far."""
        return self._mark

    def has_saved(self, mark: int) -> bool:
        return self._saved_mark > mark

    @property
    def may_need_a_zone(self) -> bool:
        room = self._zones.room(self._log.chain[-1]) if self._log else 0
        return room < min(self._zones.whole_capacity // 2, MIB)

    def left_pending(self, mark: int, directory: str) -> Barrier | None:
        """What followed that mark, if the process that wrote it has died and a copy has not."""
        self.pending.take(mark)
        self.pending.forget_taken()
        copies = (pending.entries_after(each, mark) for each in self.copies.left_behind(directory))
        if (fullest := max((c for c in copies if c is not None), key=len, default=None)) is None:
            return None
        self.pending.adopt(fullest)
        events, invalidations = self._take()
        versions = (version for _, _, version in pending.decode(invalidations))
        return Barrier(max(versions, default=0), 0, events, invalidations)

    def resume(self, saved: SavedLog) -> None:
        """Take over the log found on the device; only after a clean stop can it be added to."""
        self._log = LogWriter(self._zones, self.superblock.salt, saved.log_id, saved.chain)
        self._log.journal_bytes = saved.journal_bytes
        self._generation = saved.log_id >> 32
        if saved.stopped and not saved.repaired:
            self.broken = not self._zones.device.adopt(saved.chain[-1], saved.end)

    def begin_run(self) -> None:
        """Before the run's first write, which says where its pending entries lie."""
        self._clock.now()
        self._clock.on_step = partial(self.pending.record, Event.CLOCK)
        self._sequence.on_era = partial(self.pending.record, Event.ERAS)
        self.copies.keep_up()

    def record(self, event: Event, payload: bytes) -> None:
        self.has_events |= event is not Event.NOTE
        self.pending.record(event, payload)

    def record_the_time(self) -> None:
        """So that the next barrier makes durable that whatever has expired by now, has."""
        self.pending.record(Event.CLOCK, self._clock.state())

    def commit(self, *, even_if_empty: bool = False, stop: bool = False) -> None:
        """Make the entries so far, and all data written so far, durable.

        `stop` is for a cache that is just as its checkpoint, a stop's, has it.
        """
        self.copies.keep_up()
        self._clock.now()  # Which records any step that it has taken.
        if self.broken:
            raise DeviceError(f"the journal of {self._zones.device.path} cannot be written")
        stamp, unflushed, self.unflushed = self._sequence.last, self.unflushed, False
        with self._writing():
            if self.pending.size_bytes or even_if_empty or stop:
                assert self._log is not None
                self._log.next_payload_bytes("journal")  # So its counters include any link.
                self._append(self._barrier("journal"), Kind.STOP if stop else Kind.JOURNAL)
            elif unflushed:
                self._zones.flush()
        self._durable_stamp = stamp
        self._committed_at = time.monotonic()

    def commit_if_due(self) -> None:
        """Called in the course of long jobs, so that they do not hold up the timer's barrier."""
        interval = self.interval_seconds
        overdue = interval is not None and time.monotonic() - self._committed_at > interval
        if overdue and self.pending.size_bytes and not (self.broken or self._busy):
            with self._zones.turn.kept():
                self.commit()

    # A checkpoint is `cut`, `begin`, `add` until all is written, and `end`, unless it is aborted.
    # Until the end the old log is in force, and barriers go to both.

    def cut(self) -> bytes | None:
        """Take the entries that a checkpoint captured at this instant makes needless."""
        return self._barrier("journal") if self.pending.size_bytes else None

    def begin_checkpoint(self, cut: bytes | None) -> None:
        if cut and not self.broken:
            with suppress(DeviceError), self._writing():  # The new log will cover them.
                self._append(cut, Kind.JOURNAL)
        self._generation += 1
        log_id = self._generation << 32 | int.from_bytes(os.urandom(4))
        [anchor] = set(self.superblock.anchors) - {self._anchor()}
        self.successor = LogWriter.start(self._zones, self.superblock, anchor, log_id)

    def add_to_checkpoint(self, buffer: bytearray) -> None:
        """Write a frame, and take its bytes from the buffer."""
        assert self.successor is not None
        with self._writing(breaks=False):
            size = self.successor.next_payload_bytes("checkpoint")
            self.successor.append(Kind.CHECKPOINT, buffer[:size], "checkpoint")
        del buffer[:size]

    def end_checkpoint(self, *, stop: bool) -> None:
        """Put the new log in force, and erase the old one."""
        old, old_anchor, new = self._log, self._anchor(), self.successor
        assert new is not None
        with self._writing(breaks=False):
            new.next_payload_bytes("checkpoint")
            self._zones.reserve_ahead(new.chain[-1])
            self._zones.flush()
        with self._writing():  # From here on a failure leaves it unknown which log is in force.
            self.unflushed = False
            entries = self._barrier("checkpoint", _VOID_BYTES)
            kind = Kind.STOP if stop else Kind.COMMIT
            new.append_barrier(entries, kind, "checkpoint", self._zones.flush)
            self._log, self.successor = new, None
            self._note_saved()
            self._release(old)
            self._void(old_anchor)
        self.broken = False

    def abort_checkpoint(self) -> None:
        successor, self.successor = self.successor, None
        with suppress(DeviceError):
            self._release(successor)

    def abandon(self) -> None:
        """The last resort when entries cannot be made durable: the next start finds no log."""
        for anchor in self.superblock.anchors:
            with suppress(DeviceError):
                self._zones.reset(anchor, keep_bytes=PAGE_BYTES)  # Even if writes fail.
                self._void(anchor)

    def _anchor(self) -> int:
        """A new cache's log goes in the second, so that its first page is what is written last."""
        return self._log.chain[0] if self._log else self.superblock.anchors[0]

    def _take(self) -> tuple[list[tuple[int, bytes]], bytes]:
        self._taken_unsaved |= self.pending.size_bytes > 0
        self._mark += 1
        return self.pending.take(self._mark)

    def _barrier(self, cause: WriteCause, following_bytes: int = 0) -> bytes:
        """Its counters include its own frame, and what is written after that."""
        events, invalidations = self._take()
        counters = self._zones.counters.as_dict()
        counters["written"][cause] += MIN_FRAME_BYTES + following_bytes
        state = {
            "counters": counters,
            "mark": self._mark,
            "runtime": self.copies.directory,
            "limit": self._zones.space.limit_bytes,
            "undated": self._clock.undated_version,
        }
        self._clock.now()
        events += [
            (Event.CLOCK, self._clock.state()),
            (Event.ERAS, self._sequence.state()),
            (Event.STATE, to_json(state)),
        ]
        return Barrier(self._sequence.last, self._durable_stamp, events, invalidations).encode()

    def _append(self, entries: bytes, kind: Kind) -> None:
        assert self._log is not None
        self._log.append_barrier(entries, kind, "journal", self._zones.flush)
        self._note_saved()
        if self.successor:  # Which is flushed before it counts.
            self.successor.append_barrier(entries, kind, "journal", lambda: None)

    def _note_saved(self) -> None:
        self._taken_unsaved, self._saved_mark = False, self._mark
        self.pending.forget_taken()

    @contextmanager
    def _writing(self, *, breaks: bool = True) -> Iterator[None]:
        """The turn may be lent meanwhile, and its borrower must leave the logs alone."""
        self._busy = True
        try:
            yield
        except BaseException:
            self.broken |= breaks
            raise
        finally:
            self._busy = False

    def _release(self, log: LogWriter | None) -> None:
        if log:
            while len(log.chain) > 1:
                self._zones.release(log.chain.pop())
            self._zones.device.finish(log.chain[0])

    def _void(self, anchor: int) -> None:
        """Leave only a superblock, so that damage to the log in force cannot revive this one."""
        void = LogWriter.start(self._zones, self.superblock, anchor, 1)
        self._zones.flush()  # So that a void frame vouches for the superblock before it.
        void.append(Kind.VOID, b"", "checkpoint")
        self._zones.device.finish(anchor)
        self._zones.flush()
