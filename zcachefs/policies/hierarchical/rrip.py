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
            records[position].flags &= ~FAR


def ranked(subsets: list[list[Record]], incoming: list[Record], *, fifo: bool) -> list[Record]:
    """Best first. If they do not all fit those subsets, each one's residents age until one is far.

    Aged together, the cold ones never would: a hot subset nearly always has one that is far.
    """
    resident = [record for records in subsets for record in records]
    if fifo:
        return sorted(resident + incoming, key=_by_version, reverse=True)
    if size_of(resident) + size_of(incoming) > len(subsets) * PAYLOAD_BYTES:
        for records in filter(None, subsets):
            ageing = FAR - max(map(_by_prediction, records))
            for record in records if ageing else ():
                record.flags += ageing
    resident.sort(key=_by_version, reverse=True)
    return sorted(resident + incoming, key=_by_prediction)


def fill(records: Iterable[Record], room: int = PAYLOAD_BYTES) -> tuple[list[Record], list[Record]]:
    """A page, worst first since only its first records have hit bits; and what did not fit."""
    kept, left = [], []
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
