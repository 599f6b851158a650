from types import SimpleNamespace

import pytest

from tests.running import refusal, zcachefs
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.replay import planning
from zcachefs.replay.driver import replay
from zcachefs.replay.workloads import open_workload
from zcachefs.text.units import GIB, MIB, parse_size, size_flag


def test_flash_is_bought_for_the_capacity_or_the_writes_whichever_is_more():
    model = planning.Model(100 * GIB, 10 * GIB / 86400, 10, 1, 10, 12, planning.DENSITIES)
    sample = SimpleNamespace(
        policy="region",
        hit_ratio=0.5,
        steady_write_amplification=2,
        objects=2**15,
        size_bytes=100 * MIB,
        stats={
            "policy": "region",
            "size_bytes": 100 * MIB,
            "index_bytes": MIB,
            "regions": 0,
            "details": {},
        },
    )
    plan = planning.plan(model, sample)
    assert (plan.drive_writes_per_day, plan.index_bytes) == pytest.approx((0.2, GIB))
    assert plan.dram_bits_an_object == pytest.approx(256 * 1.25, rel=0.001)
    bought = [each.flash_bytes / GIB for each in plan.purchases.values()]
    assert bought == pytest.approx([100, 125, 250])
    assert plan.cheapest == "QLC"


def test_it_ends_with_a_format_line_that_works(tmp_path):
    flags = "--capacity=20G", "--object-size=1500", "--policy=region,setgroup"
    *_, last = zcachefs("plan", *flags, "--write-rate=1M/s").splitlines()
    assert "--size 20G " in last
    assert "20 GiB" in zcachefs(*last.replace("DEVICE", str(tmp_path / "c")).split()[1:])
    assert "not a rate" in refusal("plan", *flags, "--write-rate=1M")


@pytest.mark.parametrize("typed", ["16M", "1000M", "1025M", "1.5G", "293G", "2T", "1.92T", "7.68T"])
def test_sizes_are_printed_as_they_are_typed(typed):
    assert size_flag(parse_size(typed)) == typed


@pytest.mark.parametrize(
    "policy", ["setgroup", pytest.param("hierarchical", marks=pytest.mark.full)]
)
def test_the_index_that_it_works_out_is_what_such_a_cache_has(policy):
    wanted, run = FormatOptions(32 * MIB, policy=policy), RunOptions(2 * MIB)
    full = replay(open_workload("unique:requests=150k"), wanted, run)
    model = planning.Model(32 * MIB, 1, 5, 1, 10, 12, planning.DENSITIES)
    assert 0.4 < planning.plan(model, full).index_bytes / full.index_bytes < 1.1
    model = planning.Model(2048 * GIB, 1, 5, 1, 10, 12, planning.DENSITIES)
    bits = {"setgroup": 17.5, "hierarchical": 9.5}[policy]
    assert planning.plan(model, full).dram_bits_an_object == pytest.approx(bits, rel=0.08)
