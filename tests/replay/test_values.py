import pytest

from zcachefs.replay.values import Values


@pytest.mark.parametrize("length", [1, 7, 8, 9, 250, 300_000])
def test_only_the_whole_value_of_the_key_passes(length):
    values = Values()
    value, other = values.make(b"a", length), values.make(b"b", length)
    assert len(value) == length
    assert values.fault(b"a", value) is None
    flipped = value[:-1] + bytes([value[-1] ^ 1])
    for wrong in (other, flipped, value[:-1], value + b"\0"):
        assert values.fault(b"a", wrong)


def test_old_versions_are_caught():
    values = Values()
    old, new = values.make(b"a", 50), values.make(b"a", 50)
    assert values.fault(b"a", old) == "a superseded value"
    assert values.fault(b"a", new[:20] + old[20:])
    values.forget(b"a")
    assert values.fault(b"a", new) == "a deleted value"


def test_a_key_that_has_left_the_table_still_passes():
    values = Values()
    first = [(key, values.make(key, 20)) for key in (b"%d" % n for n in range(100_000))]
    assert not any(values.fault(key, value) for key, value in first)
