"""What the catalog keeps of a record."""

from hypothesis import given
from hypothesis import strategies as st

from zcachefs.policies.outlines import pack, unpack
from zcachefs.policies.records import Record

SHIFT = 62
records = st.builds(
    Record,
    st.integers(1, 3),
    st.integers(0, 2**64 - 1),
    st.binary(max_size=255),
    st.binary(max_size=2000),
    st.integers(0, 2**56 - 1),
    st.integers(0, 2**64 - 1),
    st.binary(max_size=300),
)


def fields(record):
    key = record.space, record.key_hash, record.name
    return key, len(record.value), record.version, record.expires_ms, record.meta


def unpacked(found, lost_up_to):
    blobs, count = pack(found, SHIFT)
    assert count == len(found)
    rows = {}
    for (space, number), blob in blobs.items():
        unpack(bytes(blob), space, lost_up_to, its_rows := {})
        assert {key_hash >> SHIFT for key_hash in its_rows} == {number}
        rows |= its_rows
    return rows


@given(st.lists(st.tuples(records, st.integers(0, 9)), unique_by=lambda each: each[0].key_hash))
def test_an_outline_has_all_but_the_value_unless_it_may_be_lost(found):
    rows = unpacked(found, 4)
    assert len(rows) == len(found)
    for record, stamp in found:
        row = rows[record.key_hash]
        assert fields(row) == fields(record) if stamp > 4 else row == record.name


@given(records)
def test_a_key_that_was_met_twice_is_only_a_name(record):
    assert unpacked([(record, 1), (record, 2)], 0) == {record.key_hash: record.name}
