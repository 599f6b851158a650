from types import SimpleNamespace

import pytest

from tests.running import refusal, zcachefs
from zcachefs.replay import planning
from zcachefs.text.units import GIB, MIB


def test_flash_is_bought_for_the_capacity_or_the_writes_whichever_is_more():
    model = planning.Model(100 * GIB, 10 * GIB / 86400, 10, 1, 10, 12, planning.DENSITIES)
    sample = SimpleNamespace(
        policy="region",
        hit_ratio=0.5,
        steady_write_amplification=2,
        index_bytes=MIB,
        size_bytes=100 * MIB,
        stats={"regions": 0, "details": {}},
    )
    plan = planning.plan(model, sample)
    assert (plan.drive_writes_per_day, plan.index_bytes) == pytest.approx((0.2, GIB))
    bought = [each.flash_bytes / GIB for each in plan.purchases.values()]
    assert bought == pytest.approx([100, 125, 250])
    assert plan.cheapest == "QLC"


def test_it_ends_with_a_format_line_that_works(tmp_path):
    flags = "--capacity=20G", "--object-size=1500", "--policy=region,setgroup"
    *_, last = zcachefs("plan", *flags, "--write-rate=1M/s").splitlines()
    assert "20 GiB" in zcachefs(*last.replace("DEVICE", str(tmp_path / "c")).split()[1:])
    assert "not a rate" in refusal("plan", *flags, "--write-rate=1M")
