"""RRIParoo: which records stay in a set. Predictions live on the device, in the records' flags."""

from collections.abc import Iterable
from operator import attrgetter

from zcachefs.policies.records import Record
from zcachefs.policies.small.pages import PAYLOAD_BYTES

_STEP = 0x10
NEAR, LONG, FAR = 0, 6 * _STEP, 7 * _STEP

_by_prediction = attrgetter("flags")
_by_version = attrgetter("version")


def promote(records: list[Record], hits: int) -> None:
    """Promotion waits until the set is rewritten anyway."""
    while hits:
        position = hits.bit_length() - 1
        hits ^= 1 << position
        if position < len(records):
            records[position].flags = NEAR


def ranked(
    resident: list[Record], incoming: list[Record], room: int, *, fifo: bool
) -> list[Record]:
    """Best first. If they do not all fit, the residents age until one is far."""
    if fifo:
        return sorted(resident + incoming, key=_by_version, reverse=True)
    if resident and size_of(resident) + size_of(incoming) > room:
        ageing = FAR - max(map(_by_prediction, resident))
        for record in resident if ageing else ():
            record.flags += ageing
    resident.sort(key=_by_version, reverse=True)
    return sorted(resident + incoming, key=_by_prediction)


def fill(records: Iterable[Record]) -> tuple[list[Record], list[Record]]:
    """A page, worst first since only its first records have hit bits; and what did not fit."""
    kept, left, room = [], [], PAYLOAD_BYTES
    for record in records:
        if (size := record.size_bytes) <= room:
            kept.append(record)
            room -= size
        else:
            left.append(record)
    kept.reverse()
    return kept, left


def size_of(records: Iterable[Record]) -> int:
    return sum(map(attrgetter("size_bytes"), records))
