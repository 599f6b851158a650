"""Buffers that have gone idle are written out, at a small price."""

import pytest

from tests.rig import VARIANTS
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import Geometry

pytestmark = pytest.mark.parametrize(
    "variant", [each for each in VARIANTS if each.policy != "region"], ids=str
)


@pytest.fixture
def rig(make_rig, variant):
    rig = make_rig(variant, Geometry(16, 4 * MIB, 4 * MIB), ram_bytes=16 * MIB)
    rig.written = 0
    return rig


def write(rig, size_bytes):
    for _ in range(size_bytes // 500):
        rig.written += 1
        rig.set(b"%d" % rig.written, bytes(500))


def idle(rig, seconds):
    """As the worker, which looks once a second."""
    for _ in range(seconds + 1):
        rig.settle()
        rig.now += 1
    rig.cache.sync()


def test_a_crash_after_a_quiet_spell_keeps_them(rig):
    write(rig, 900 * KIB)
    idle(rig, 3)
    rig.crash()
    assert len(rig.names()) > 0.93 * rig.written


def test_nothing_is_written_early_while_writes_go_on(rig):
    write(rig, 60 * KIB)
    for _ in range(8):
        write(rig, KIB)
        idle(rig, 0)
    assert rig.stats()["written"]["data"] == 0


def test_a_trickle_wears_no_flash(rig):
    write(rig, 500)  # A cache's first key makes a barrier, to note its mode.
    written = rig.stats()["written"]
    for _ in range(100):
        write(rig, 500)
        idle(rig, 3)
    assert (rig.stats()["written"], written["data"]) == (written, 0)


@pytest.mark.sampled
def test_bursts_cost_a_small_share_more_than_a_steady_stream(make_rig, rig, variant):
    steady = make_rig(variant, rig.flash.geometry, ram_bytes=16 * MIB)
    steady.written = 0
    for _ in range(40):
        write(steady, 200 * KIB)
        write(rig, 200 * KIB)
        idle(rig, 3)
    allowance_bytes = 10 * MIB if variant.policy == "filter" else 4 * MIB
    extra_bytes = rig.stats()["device_bytes_written"] - steady.stats()["device_bytes_written"]
    assert extra_bytes < allowance_bytes + 0.1 * steady.stats()["device_bytes_written"]
    assert rig.stats()["regions"] < 70
