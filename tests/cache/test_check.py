from tests.rig import value_of
from zcachefs.units import MIB


def test_a_sound_cache_has_no_problems_and_is_left_untouched(rig):
    rig.churn(3 * MIB)
    objects = rig.stats()["objects"]
    rig.cache.close()
    before = bytes(rig.flash.data)
    report = rig.check()
    assert (report.problems, report.stopped_cleanly, report.objects) == ([], True, objects)
    assert report.verified_bytes > MIB
    assert rig.flash.data == before


def test_damage_to_a_value_is_located_and_priced(rig):
    for name in (b"first", b"second", b"third"):
        rig.set(name, value_of(name, 5000))
    rig.cache.close()
    at = rig.flash.data.index(b"<second><second>")
    rig.flash.data[at] ^= 1
    [problem] = rig.check().problems
    assert problem.startswith(f"zone {at // rig.flash.geometry.zone_size}, region")
    assert "up to 1 of its values" in problem


def test_damaged_metadata_is_reported_and_then_repaired(rig):
    rig.set(b"key", b"value")
    rig.cache.close()
    for anchor in rig.superblock.anchors:
        for offset in (100, 4200):
            rig.flash.data[anchor * rig.flash.geometry.zone_size + offset] ^= 1
    problems = rig.check().problems
    assert [("superblock" in each, "metadata log" in each) for each in problems] == [
        (True, False),
        (True, False),
        (False, True),
    ]
    rig.open()
    assert rig.get(b"key") == b"value"
    rig.discard()
    assert rig.check().problems == []


def test_lost_metadata_is_said_to_cost_everything(rig):
    rig.cache.close()
    rig.flash.data[: 2 * rig.flash.geometry.zone_size] = bytes(2 * rig.flash.geometry.zone_size)
    [problem] = rig.check().problems
    assert "will empty the cache" in problem
