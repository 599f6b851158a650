"""The part of the target `kernels` that loads a filter or an index, and then uses it."""

import struct
from array import array
from contextlib import suppress

from zcachefs.errors import DamageError
from zcachefs.policies.filter.choices import Choices
from zcachefs.policies.hierarchical.log_index import LogIndex
from zcachefs.policies.hierarchical.set_index import SetIndex
from zcachefs.policies.records import Record
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.reuse import Reuse
from zcachefs.policies.setgroup import blooms
from zcachefs.policies.setgroup.quotients import Table, holders
from zcachefs.policies.small import fences, ribbon
from zcachefs.policies.small.steps import finished
from zcachefs.policies.small.voids import Voids

_HASHES = array("Q", range(0, 2**64, 2**56))
_PROBES = [*range(0, 2**64, 2**61 + 12345), 2**64 - 1]
_RECORDS = [Record(1, key_hash, b"name", b"value", 1, 5000) for key_hash in _PROBES]
_SHAPE = struct.Struct("<HHHH")


def cases():
    """Each check with a sound input."""
    table, log, index = Table(500, 3, 4, 256), LogIndex(200), _region_index(b"")
    table.take_hashes(0, _HASHES, 0)
    log.add(array("Q", _PROBES), 3)
    return [
        (_filters, finished(ribbon.build(_HASHES, 6, 0))),
        (_filters, fences.build(_HASHES)),
        (_filters, bytes([4, 2, 8]) + blooms.build(_RECORDS, 8) * 6),
        (_quotients, _SHAPE.pack(500, 3, 4, 256) + table.dump()[0]),
        (_log_index, next(log.dump())[1]),
        (_bit_fields, bytes(range(64))),
        (_region_index, index.dump(0, 0)[0]),
    ]


def _filters(data):
    first, count, size = data[:3].ljust(3, b"\0")
    for key_hash in _PROBES:
        ribbon.may_hold(data, key_hash)
        assert fences.pages_of(data, key_hash, key_hash).stop <= len(data)
        assert set(blooms.holders(data[3:], first, count, size, key_hash)) <= set(range(count))
    Voids().load(data)


def _quotients(data):
    shape = _SHAPE.unpack(data[: _SHAPE.size].ljust(_SHAPE.size, b"\0"))
    try:
        table, merged = Table(*shape), Table(shape[0], 0, shape[2] + 5, 90)
        table.load(0, data[_SHAPE.size :])
    except ValueError:
        return
    groups = set(range(table.first, table.end))
    assert all(groups.issuperset(holders([table], key_hash, 0)) for key_hash in _PROBES)
    merged.take_over(0, [table])
    assert all(groups.issuperset(holders([merged], key_hash, 0)) for key_hash in _PROBES)


def _log_index(data):
    index = LogIndex(200)
    with suppress(DamageError):
        index.load(0, data)
        index.add(array("Q", _PROBES), 7)
        assert all(7 in index.segments(key_hash, True) for key_hash in _PROBES)
        number = -1
        while (following := index.next_set(number + 1, 200, 0, 1 << 15)) < 200:
            assert following > number
            number = following
            assert index.entries(number)
            index.remove(number)


def _bit_fields(data):
    """The indexes of `hierarchical`'s sets and of `filter`, in which any bytes are entries."""
    sets, choices = SetIndex(4, 2, 9, 3, (24, 2), (40, 3)), Choices(5, 3)
    sets.load(0, data.ljust(sets.rows_bytes(0), b"\0")[: sets.rows_bytes(0)])
    sets.census(10, array("Q", [9] * 5), array("Q", [0] * 5))
    assert all(set(sets.holders(key_hash)) <= set(range(8)) for key_hash in _PROBES)
    choices.data[:] = data.ljust(len(choices.data), b"\0")[: len(choices.data)]
    choices.filters[1:4] = data, b"", data[1:]
    assert sum(choices.census()) == choices.count
    choices.place(_RECORDS, 1, 3, 4000)
    choices.cool(0)
    for key_hash in _PROBES:
        for slot, _, _ in choices.candidates(key_hash):
            choices.clear(slot)


def _region_index(data):
    index = RegionIndex(Reuse(1 << 20, 1 << 16, None))
    usage = index.add_region(1, 0)
    usage.expiries = [(10, 20)]
    with suppress(DamageError):
        index.load(data, {usage.slot: (usage, 1 << 20)})
        index.names.load(data, index.holds)
    for record in _RECORDS[:3]:
        index.put(record, usage, 48, 30, 0)
        index.use(1, record.key_hash, 1)
    index.lapse(30)
    index.sweep(None)
    assert (index.objects, index.live_bytes) == (usage.objects, usage.live_bytes)
    return index
