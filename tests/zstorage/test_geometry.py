import pytest

from zcachefs.errors import UsageError
from zcachefs.text.units import GIB, KIB, MIB
from zcachefs.zstorage.geometry import choose_geometry, zone_sizes


@pytest.mark.parametrize("size", [16 * MIB, 17 * MIB + 1, 100 * MIB, 4 * GIB, 50 * 1024 * GIB])
def test_defaults_use_nearly_all_of_any_size(size):
    geometry = choose_geometry(size, None, None)
    assert 0.98 * size <= geometry.size_bytes <= size
    assert geometry.zone_count >= 64
    assert geometry.zone_size in zone_sizes()


def test_a_capacity_alone_gives_the_zone_size_that_a_drive_would_have():
    geometry = choose_geometry(904 * 2 * GIB, None, 1077 * MIB)
    assert (geometry.zone_count, geometry.zone_size) == (904, 2 * GIB)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MIB, None, None), "too small"),
        ((GIB, 0, None), "zone size"),
        ((GIB, 100 * KIB, None), "zone size"),
        ((GIB, MIB, 2 * MIB), "zone capacity"),
        ((GIB, MIB, 512 * KIB + 512), "zone capacity"),
        ((GIB, 512 * MIB, None), "holds 2 zones"),
        ((1024 * GIB, 128 * KIB, None), "too large"),
    ],
)
def test_refuses_and_names_the_cause(arguments, message):
    with pytest.raises(UsageError, match=message):
        choose_geometry(*arguments)
