"""The journal: what changed since the checkpoint that the regions themselves do not tell.

Entries gather in memory from any thread. `commit` makes them durable, and `checkpoint` starts a new
log that does not need them; both belong to the thread that writes to the device.
"""

import os
import struct
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum

from zcachefs.errors import DamageError, DeviceError
from zcachefs.units import MIB
from zcachefs.zstorage.checkpoint import Section, decoding, serialise
from zcachefs.zstorage.frames import Kind
from zcachefs.zstorage.invalidations import InvalidationBuffer
from zcachefs.zstorage.metalog import LogWriter, SavedLog
from zcachefs.zstorage.sequence import Sequence
from zcachefs.zstorage.superblock import Superblock
from zcachefs.zstorage.zones import Zones

_BARRIER = struct.Struct("<QQI")
_EVENT = struct.Struct("<BH")


class Event(IntEnum):
    REGION_DROPPED = 1
    DIRECTORY = 2
    NOTE = 3


@dataclass(frozen=True)
class Barrier:
    """One commit, decoded."""

    sequence: int
    durable_stamp: int
    """Every extent stamped up to here was flushed before this commit was written."""
    events: list[tuple[int, bytes]]
    invalidations: bytes

    @classmethod
    def decode(cls, entries: bytes) -> "Barrier":
        with decoding("the journal"):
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
    def __init__(self, zones: Zones, superblock: Superblock, sequence: Sequence) -> None:
        self._zones = zones
        self._superblock = superblock
        self._sequence = sequence
        self._events: list[bytes] = []
        self._log: LogWriter | None = None
        self._successor: LogWriter | None = None
        self._generation = 0
        self._durable_stamp = 0
        self._taken_unsaved = False
        self._committed_at = time.monotonic()
        self.invalidations = InvalidationBuffer()
        self.interval_seconds: float | None = None
        self.size_bytes = 0
        """On the device, since the checkpoint."""
        self.unflushed = False
        """Set by whoever writes data."""
        self.broken = True
        """The log cannot be added to. Only a checkpoint mends that."""

    @property
    def log_id(self) -> int:
        return self._log.log_id if self._log else 0

    @property
    def pending_bytes(self) -> int:
        return self.invalidations.size_bytes + 64 * len(self._events)

    @property
    def has_unsaved_entries(self) -> bool:
        return self._taken_unsaved or self.pending_bytes > 0

    @property
    def may_need_a_zone(self) -> bool:
        room = self._zones.room(self._log.chain[-1]) if self._log else 0
        return room < min(self._zones.capacity // 2, MIB)

    def resume(self, saved: SavedLog) -> None:
        """Take over the log found on the device; only after a clean stop can it be added to."""
        self._log = LogWriter(self._zones, self._superblock.salt, saved.log_id, saved.chain)
        self._generation = saved.log_id >> 32
        if saved.stopped and not saved.repaired:
            self.broken = not self._zones.device.adopt(saved.chain[-1], saved.end)

    def record(self, event: Event, payload: bytes) -> None:
        self._events.append(_EVENT.pack(event, len(payload)) + payload)

    def commit(self, *, even_if_empty: bool = False) -> None:
        """Make the entries so far, and all data written so far, durable."""
        if self.broken:
            raise DeviceError(f"the journal of {self._zones.device.path} cannot be written")
        stamp = self._sequence.last
        if self.pending_bytes or even_if_empty:
            self._append(self._take_entries())
        elif self.unflushed:
            try:
                self._zones.device.flush()
            except DeviceError:
                self.broken = True
                raise
        self.unflushed = False
        self._durable_stamp = stamp
        self._committed_at = time.monotonic()

    def commit_if_due(self) -> None:
        """Called in the course of long jobs, so that they do not hold up the timer's barrier."""
        interval = self.interval_seconds
        overdue = interval is not None and time.monotonic() - self._committed_at > interval
        if overdue and self.pending_bytes and not self.broken:
            self.commit()

    def cut(self) -> bytes | None:
        """Take the entries that a checkpoint captured at this instant makes needless."""
        return self._take_entries() if self.pending_bytes else None

    def checkpoint(self, cut: bytes | None, sections: Iterable[Section], *, stop: bool) -> None:
        """Write a new log that opens with `sections`, then erase the old one.

        Until the new log is whole the old one is in force, and barriers go to both.
        """
        old, anchors = self._log, self._superblock.anchors
        old_anchor = old.chain[0] if old else anchors[1]
        self._generation += 1
        log_id = self._generation << 32 | int.from_bytes(os.urandom(4))
        try:
            if cut and not self.broken:
                with suppress(DeviceError):  # The new log will cover them.
                    self._append(cut)
            new_anchor = anchors[1 - anchors.index(old_anchor)]
            self._successor = LogWriter.start(self._zones, self._superblock, new_anchor, log_id)
            self._write_checkpoint(self._successor, sections)
            self._zones.device.flush()
            # From here on a failure leaves it unknown which log is in force.
            self.broken = True
            self._successor.append(Kind.STOP if stop else Kind.COMMIT, b"", "checkpoint")
            self._zones.device.flush()
        except BaseException:
            with suppress(DeviceError):
                self._release(self._successor)
            raise
        else:
            self._log = self._successor
        finally:
            self._successor = None
        self.size_bytes = 0
        self.unflushed = self._taken_unsaved = False
        self._release(old)
        self._void(old_anchor)
        self.broken = False

    def abandon(self) -> None:
        """The last resort when entries cannot be made durable: the next start finds no log."""
        for anchor in self._superblock.anchors:
            with suppress(DeviceError):
                self._void(anchor)

    def _take_entries(self) -> bytes:
        self._taken_unsaved |= self.pending_bytes > 0
        events = self._events[:]
        del self._events[: len(events)]
        invalidations = self.invalidations.take()
        head = _BARRIER.pack(self._sequence.last, self._durable_stamp, len(events))
        return b"".join([head, *events, invalidations])

    def _append(self, entries: bytes) -> None:
        assert self._log is not None
        self.broken = True
        self.size_bytes += self._log.append_journal(entries)
        self.broken = self._taken_unsaved = False
        if self._successor:
            self._successor.append_journal(entries)

    def _write_checkpoint(self, log: LogWriter, sections: Iterable[Section]) -> None:
        buffer = bytearray()
        for piece in serialise(sections):
            buffer += piece
            while len(buffer) >= (size := log.next_payload_bytes("checkpoint")):
                log.append(Kind.CHECKPOINT, buffer[:size], "checkpoint")
                del buffer[:size]
                self.commit_if_due()
        log.append(Kind.CHECKPOINT, buffer, "checkpoint")

    def _release(self, log: LogWriter | None) -> None:
        if log:
            while len(log.chain) > 1:
                self._zones.release(log.chain.pop())
            self._zones.device.finish(log.chain[0])

    def _void(self, anchor: int) -> None:
        """Leave only a superblock, so that damage to the log in force cannot revive this one."""
        void = LogWriter.start(self._zones, self._superblock, anchor, 1)
        self._zones.device.flush()  # So that a void frame vouches for the superblock before it.
        void.append(Kind.VOID, b"", "checkpoint")
        self._zones.device.finish(anchor)
        self._zones.device.flush()
