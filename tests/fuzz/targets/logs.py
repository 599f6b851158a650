"""One blob of a checkpoint, or one part of a barrier, in a metadata log that is written anew."""

from tests.faulty import FaultyDevice
from tests.fuzz.scenes import scenes_of
from tests.fuzz.targets import chosen
from zcachefs.zstorage import frames
from zcachefs.zstorage.checkpoint import SectionReader, serialise
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.frames import BODY_BYTES, MAX_DATA_PAGES, MIN_FRAME_BYTES, Kind
from zcachefs.zstorage.journal import Barrier
from zcachefs.zstorage.metalog import find_log

_HEAD_BYTES = 2048
"""An input stands in for so much of a part."""
_BARRIER_HEAD_BYTES = 20


class Log:
    choice_bytes = 2

    def __init__(self, scratch, policy):
        self._logs = [_TakenApart(scene) for scene in scenes_of(policy)]
        self.seeds = [
            bytes([number, place]) + parts[at][:_HEAD_BYTES]
            for number, log in enumerate(self._logs)
            for place, (parts, at) in enumerate(log.places)
        ]

    def __call__(self, data):
        log, data = chosen(self._logs, data)
        (parts, at), new = chosen(log.places, data)
        sound = parts[at]
        parts[at] = forged = new + sound[_HEAD_BYTES:]
        log.write()
        parts[at] = sound
        log.scene.recover_and_use(forged == sound)


class _TakenApart:
    def __init__(self, scene):
        self.scene = scene
        self._log = log = find_log(FaultyDevice(scene.flash), scene.superblock)
        reader = SectionReader(log.checkpoint_parts())
        count = 5 if scene.superblock.policy == "region" else 6
        self._sections = [list(reader.next_section()) for _ in range(count)]
        self._barriers = [_parts_of(barrier) for barrier in log.barriers()]
        used = {*log.chain, *scene.superblock.anchors, *(each.zone for each in scene.regions)}
        self._zones = log.chain + sorted({*range(scene.flash.geometry.zone_count)} - used)
        # Of parts that are alike, only the last.
        places = {
            (number, len(part).bit_length(), at < 2): (parts, at)
            for number, parts in enumerate(self._sections)
            for at, part in enumerate(parts)
        }
        for parts in self._barriers:
            places |= {"head": (parts, 0), bool(parts[-1]): (parts, len(parts) - 1)}
            for at, event in enumerate(parts[1:-1], 1):
                places[event[0], min(len(event), 30)] = parts, at
        self.places = list(places.values())

    def write(self):
        log, flash, zones = self._log, self.scene.flash, iter(self._zones)
        size, capacity = flash.geometry.zone_size, flash.geometry.zone_capacity
        zone, offset = next(zones), PAGE_BYTES

        def put(kind, payload):
            frame = frames.encode(self.scene.salt, log.log_id, offset, kind, payload)
            start = zone * size + offset
            flash.data[start : zone * size + capacity] = frame.ljust(capacity - offset, b"\0")
            return offset + len(frame)

        for kind, last_kind, rest in self._payloads():
            while rest is not None:
                if capacity - offset < 2 * MIN_FRAME_BYTES:
                    put(Kind.LINK, (following := next(zones)).to_bytes(4, "little"))
                    zone, offset = following, 0
                pages = (capacity - offset - MIN_FRAME_BYTES) // PAGE_BYTES - 1
                most = min(pages, MAX_DATA_PAGES) * BODY_BYTES
                offset = put(kind if len(rest) > most else last_kind, rest[:most])
                rest = rest[most:] or None

    def _payloads(self):
        yield Kind.CHECKPOINT, Kind.CHECKPOINT, b"".join(serialise(self._sections))
        kinds = [Kind.COMMIT] + [Kind.JOURNAL] * (len(self._barriers) - 1)
        kinds[-1] = Kind.STOP if self._log.stopped else kinds[-1]
        for kind, parts in zip(kinds, self._barriers or [None], strict=True):
            yield Kind.JOURNAL_PART, kind, _joined(*parts) if parts else b""


def _parts_of(entries):
    """Its head, each event after its kind, and its invalidations."""
    barrier = Barrier.decode(entries)
    events = (bytes([kind]) + payload for kind, payload in barrier.events)
    return [entries[:_BARRIER_HEAD_BYTES], *events, barrier.invalidations]


def _joined(head, *parts):
    events = (each[:1] + len(each[1:]).to_bytes(2, "little") + each[1:] for each in parts[:-1])
    return b"".join([head, *events, parts[-1]])
