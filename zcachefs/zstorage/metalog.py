"""The metadata log: a checkpoint, then the journal since, as a chain of frames.

A log starts after the superblock in one of the two anchor zones and runs on into any empty zones
it needs. Each checkpoint starts a new log in the other anchor.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from zcachefs.errors import DamageError
from zcachefs.zstorage import frames
from zcachefs.zstorage.counters import WriteCause
from zcachefs.zstorage.device import PAGE_BYTES, Bytes, Device
from zcachefs.zstorage.frames import BODY_BYTES, MAX_DATA_PAGES, MIN_FRAME_BYTES, FrameReader, Kind
from zcachefs.zstorage.superblock import Superblock
from zcachefs.zstorage.zones import Group, Zones

_COMMIT_KINDS = Kind.COMMIT, Kind.STOP
_BARRIER_KINDS = Kind.JOURNAL_PART, Kind.JOURNAL, *_COMMIT_KINDS


class LogWriter:
    def __init__(self, zones: Zones, salt: int, log_id: int, chain: list[int]) -> None:
        self._zones = zones
        self._salt = salt
        self.log_id = log_id
        """A generation in the upper 32 bits, and a random number in the lower."""
        self.chain = chain
        self.journal_bytes = 0

    @classmethod
    def start(cls, zones: Zones, superblock: Superblock, anchor: int, log_id: int) -> "LogWriter":
        """Erase an anchor and write its superblock afresh."""
        zones.reset(anchor, keep_bytes=zones.anchor_bytes)
        zones.append(anchor, superblock.encode(), "checkpoint")
        return cls(zones, superblock.salt, log_id, [anchor])

    def next_payload_bytes(self, cause: WriteCause) -> int:
        """The most that the next frame can carry. Moves on to a new zone if need be."""
        if self._zones.room(self.chain[-1]) < 2 * MIN_FRAME_BYTES:
            full = self.chain[-1]
            self.chain.append(self._zones.take(Group.METADATA))
            self._write(full, Kind.LINK, self.chain[-1].to_bytes(4, "little"), cause)
            self._zones.device.finish(full)
            self._zones.flush()
        pages = (self._zones.room(self.chain[-1]) - MIN_FRAME_BYTES) // PAGE_BYTES - 1
        return min(pages, MAX_DATA_PAGES) * BODY_BYTES

    def append(self, kind: Kind, payload: Bytes, cause: WriteCause) -> int:
        """Write one frame, and return its size."""
        self.next_payload_bytes(cause)
        return self._write(self.chain[-1], kind, payload, cause)

    def append_barrier(
        self, entries: bytes, last: Kind, cause: WriteCause, flush: Callable[[], None]
    ) -> None:
        """Each frame is flushed before the next, so a crash can tear only the log's last frame."""
        rest = memoryview(entries)
        while rest:
            size = self.next_payload_bytes(cause)
            kind = last if len(rest) <= size else Kind.JOURNAL_PART
            self.journal_bytes += self.append(kind, rest[:size], cause)
            flush()
            rest = rest[size:]

    def _write(self, zone: int, kind: Kind, payload: Bytes, cause: WriteCause) -> int:
        offset = self._zones.device.zones[zone].written
        frame = frames.encode(self._salt, self.log_id, offset, kind, payload)
        self._zones.append(zone, frame, cause)
        return len(frame)


@dataclass
class SavedLog:
    """A log found on the device. Its payloads are read again on demand, to bound memory."""

    reader: FrameReader
    chain: list[int]
    log_id: int = 0
    end: int = PAGE_BYTES
    journal_bytes: int = 0
    committed: bool = False
    stopped: bool = False
    damaged: bool = False
    """Frames are missing from the middle: the log cannot vouch for any value."""
    alone: bool = False
    """The other anchor was voided, which is the last step of a checkpoint."""
    repaired: list[tuple[int, int]] = field(default_factory=list)
    """The zone and offset of each frame that needed its parity."""
    places: list[tuple[int, int, int]] = field(default_factory=list)
    """The kind, zone and offset of every frame."""

    def may_be_torn(self, zone: int, offset: int) -> bool:
        """Whether a crash may have come before this frame's flush.

        A later write shows that none did: the next frame, or the void after a stop's checkpoint.
        """
        ends_checkpoint = sum(kind in _COMMIT_KINDS for kind, _, _ in self.places) == 1
        void_follows = self.stopped and ends_checkpoint and self.alone
        return (zone, offset) == self.places[-1][1:] and not void_follows

    def checkpoint_parts(self) -> Iterator[bytes]:
        return (payload for _, payload in self._payloads(Kind.CHECKPOINT))

    def barriers(self) -> Iterator[bytes]:
        parts = []
        for kind, payload in self._payloads(*_BARRIER_KINDS):
            parts.append(payload)
            if payload and kind != Kind.JOURNAL_PART:  # Format 1 ends a checkpoint with none.
                yield b"".join(parts)
                parts.clear()

    def _payloads(self, *kinds: Kind) -> Iterator[tuple[int, bytes]]:
        for kind, zone, offset in self.places:
            if kind in kinds:
                frame = self.reader.read(zone, offset, self.log_id)
                if frame is None:
                    raise DamageError("the metadata log changed while it was being read")
                yield kind, frame.payload


def find_log(device: Device, superblock: Superblock) -> SavedLog:
    """The newest log with a whole checkpoint. Raises `DamageError` if it cannot be trusted."""
    logs = [_survey(device, superblock.salt, anchor) for anchor in superblock.anchors]
    newest = max((log for log in logs if log.committed), key=lambda log: log.log_id, default=None)
    if newest is None:
        raise DamageError("there is no whole checkpoint")
    if newest.damaged:
        raise DamageError("the journal is damaged beyond what parity repairs")
    newest.alone = any(kind == Kind.VOID for log in logs for kind, _, _ in log.places[:1])
    return newest


def _survey(device: Device, salt: int, anchor: int) -> SavedLog:
    reader = FrameReader(device, salt)
    log = SavedLog(reader, [anchor])
    while True:
        errors_before = reader.read_errors
        zone = log.chain[-1]
        frame = reader.read(zone, log.end, log.log_id or None)
        if frame is None:
            log.damaged = log.committed and (
                reader.read_errors > errors_before
                or device.is_cut_before(zone, log.end + MIN_FRAME_BYTES)
                or reader.has_later_frame(zone, log.end, log.log_id)
            )
            return log
        log.log_id = frame.log_id
        log.places.append((frame.kind, zone, log.end))
        if frame.repaired:
            log.repaired.append((zone, log.end))
        log.end += frame.size_bytes
        log.journal_bytes += frame.size_bytes * (frame.kind in _BARRIER_KINDS)
        log.stopped = frame.kind == Kind.STOP
        log.committed |= frame.kind in _COMMIT_KINDS
        if frame.kind == Kind.VOID:
            return log
        if frame.kind == Kind.LINK:
            following = int.from_bytes(frame.payload[:4], "little")
            if following >= len(device.zones) or following in log.chain:
                log.damaged = True
                return log
            log.chain.append(following)
            log.end = 0
