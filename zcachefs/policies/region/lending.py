"""Lets a value become a chunk where it lies, so that a new name or mode does not rewrite it.

The index gets a second entry for the record, as the chunk whose id is the record's version. The
device does not show that, so it is journalled. If the chunk is ever rescued it becomes a real one.
"""

import struct
from collections.abc import Iterable, Iterator

from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import CHUNK_SPACE, Record
from zcachefs.policies.region import manifests
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.scanning import Found
from zcachefs.policies.region.usage import Usage
from zcachefs.zstorage.journal import Event

_LENT = struct.Struct("<QQII")
"""The chunk's id, its region, its offset and its size."""


def lend(env: Environment, index: RegionIndex, head: Record) -> bool:
    """`head` has the key and the version. The chunk starts out pinned. Needs the lock.

    False if the record has gone, or is staged and so can be replaced for nothing.
    """
    place = index.locate(head.space, head.key_hash)
    if not (place and place.usage.region):
        return False
    event = _LENT.pack(head.version, place.usage.region, place.offset, place.size)
    env.storage.journal.record(Event.LENT, event)
    _enter(index, head.version, place.usage, place.offset, place.size)
    index.pin((head.version,), 1)
    return True


def replay(
    events: Iterable[bytes], index: RegionIndex, homes: dict[int, tuple[Usage, int]]
) -> None:
    """`homes` has the usage and the length of each region that is left."""
    for chunk_id, region_id, offset, size in map(_LENT.unpack, events):
        if region_id in homes and size and offset + size <= homes[region_id][1]:
            _enter(index, chunk_id, homes[region_id][0], offset, size)


def with_lent(index: RegionIndex, records: Iterable[Found]) -> Iterator[Found]:
    """Each record, and after it the chunk that it has become, if any."""
    for record, offset, size in records:
        yield record, offset, size
        if record.space != CHUNK_SPACE and index.holds(CHUNK_SPACE, record.version):
            yield manifests.chunk(record.version, record.value), offset, size


def _enter(index: RegionIndex, chunk_id: int, usage: Usage, offset: int, size: int) -> None:
    if not index.holds(CHUNK_SPACE, chunk_id):
        index.put(manifests.chunk(chunk_id, b""), usage, offset, size, 0)
