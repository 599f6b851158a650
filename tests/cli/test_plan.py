import re
from types import SimpleNamespace

import pytest

from tests.running import refusal, zcachefs
from zcachefs.cache import sizing
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.replay import planning
from zcachefs.replay.driver import replay
from zcachefs.replay.survey import survey
from zcachefs.replay.trial import Trial, trace_trial, zipf_trial
from zcachefs.replay.workloads import open_workload
from zcachefs.text.units import GIB, KIB, MIB, parse_size, size_flag


def model_of(capacity_bytes):
    return planning.Model(capacity_bytes, 1, 5, 1, 10, 12, planning.DENSITIES)


def replayed(trial, policy="region"):
    wanted, run = FormatOptions(trial.size_bytes, policy=policy), RunOptions(2 * MIB)
    return replay(trial.workload, wanted, run, limit=trial.requests)


def test_flash_is_bought_for_the_capacity_or_the_writes_whichever_is_more():
    model = planning.Model(100 * GIB, 10 * GIB / 86400, 10, 1, 10, 12, planning.DENSITIES)
    sample = SimpleNamespace(
        policy="region",
        hit_ratio=0.5,
        steady_write_amplification=2,
        objects=2**15,
        size_bytes=100 * MIB,
        stats={"live_bytes": 100 * MIB, "details": {}},
    )
    plan = planning.plan(model, zipf_trial({3185: 1}, GIB, None), sample)
    assert (plan.drive_writes_per_day, plan.objects) == pytest.approx((0.2, 2**25))
    assert plan.dram_bits_an_object == pytest.approx(8 * (31 + 8), rel=0.001)
    bought = [each.flash_bytes / GIB for each in plan.purchases.values()]
    assert bought == pytest.approx([100, 125, 250])
    assert plan.cheapest == "QLC"


@pytest.mark.parametrize(("object_size", "dram_mib"), [("4K", 1000), ("200K", 313), ("64M", 277)])
def test_large_objects_need_region_and_the_same_memory_under_every_policy(object_size, dram_mib):
    flags = "--capacity=100G", "--write-rate=50M/s", "--sample-size=32M"
    text = zcachefs("plan", *flags, "--object-size", object_size)
    assert text.rstrip().endswith("--policy region")
    drams = re.findall(r"^[a-z]+ +[\d.]+ +[\d.]+ +([\d.]+ \w+)", text, re.MULTILINE)
    assert [parse_size(each) / MIB for each in drams] == pytest.approx([dram_mib] * 4, rel=0.05)


@pytest.mark.parametrize("object_bytes", [20 * KIB, 3 * MIB])
def test_the_region_store_s_index_is_forecast_whatever_the_chunks(object_bytes):
    trial = zipf_trial({object_bytes: 1}, 128 * MIB, 24 * MIB)
    plan = planning.plan(model_of(128 * MIB), trial, replayed(trial))
    held = 128 * MIB // object_bytes
    load = open_workload(f"zipf:keys={6 * held},alpha=0.7", object_bytes=object_bytes)
    full = replay(load, FormatOptions(128 * MIB), RunOptions(8 * MIB), limit=2 * held)
    assert plan.index_bytes == pytest.approx(full.index_bytes, rel=0.15)
    assert plan.objects == pytest.approx(full.objects, rel=0.15)


@pytest.mark.parametrize(
    ("cost", "is_possible", "small_share", "expected"),
    [
        (0.9, True, 1, "setgroup"),
        (0.97, True, 1, "region"),
        (0.9, True, 0.001, "region"),
        (0.9, False, 1, "region"),
    ],
)
def test_only_a_clear_saving_displaces_region(cost, is_possible, small_share, expected):
    plans = [
        SimpleNamespace(policy="setgroup", hit_ratio=0.5, cost=cost, is_possible=is_possible),
        SimpleNamespace(policy="region", hit_ratio=0.5, cost=1, is_possible=True),
    ]
    assert planning.recommend(plans, small_share)[0].policy == expected


def test_hierarchical_is_not_possible_beyond_its_largest_size():
    possible = [sizing.can_have_size("hierarchical", tib << 40) for tib in (8, 32)]
    assert possible == [True, False]


def test_a_short_trace_is_planned_as_a_full_cache_of_its_sizes(tmp_path):
    rows = "".join(f"{second},k{second % 20},{8192 + second % 2 * 16384}\n" for second in range(81))
    (trace := tmp_path / "trace").write_text("time,key,size\n" + rows)
    workload = open_workload(trace)
    found = survey(workload, GIB)
    assert found.written_bytes / found.seconds == 20 * 16384 / 80
    trial = trace_trial(workload, found, GIB, None)
    plan = planning.plan(model_of(GIB), trial, replayed(trial))
    assert plan.objects == pytest.approx(GIB / 16384, rel=0.2)


def test_a_trace_that_fills_a_small_cache_is_itself_replayed():
    workload = open_workload("unique:size=8K,requests=50k")
    trial = trace_trial(workload, survey(workload, GIB), GIB, None)
    assert (trial.workload, trial.size_bytes, trial.requests) == (workload, 24 * MIB, 50_000)


def test_a_cache_with_room_for_a_trace_holds_objects_of_its_mean_size():
    workload = open_workload("zipf:keys=20k,alpha=0.7,size=1K-31K,requests=20k")
    trial = trace_trial(workload, survey(workload, GIB), GIB, None)
    sample = replayed(trial)
    assert sample.stats["live_bytes"] / sample.objects < 14 * KIB
    contents = trial.scale_up(sample, GIB)
    assert contents.live_bytes / contents.large_objects == pytest.approx(16 * KIB, rel=0.03)


def test_a_trace_without_times_gives_no_write_rate():
    assert "give --write-rate" in refusal("plan", "-", "--capacity=1G", input="a\nb\nc\n")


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
    trial = Trial("", open_workload("unique:requests=150k"), 32 * MIB, 150_000, {250: 1})
    full = replayed(trial, policy)
    assert 0.4 < planning.plan(model_of(32 * MIB), trial, full).index_bytes / full.index_bytes < 1.1
    bits = {"setgroup": 17.5, "hierarchical": 9.5}[policy]
    plan = planning.plan(model_of(2048 * GIB), trial, full)
    assert plan.dram_bits_an_object == pytest.approx(bits, rel=0.08)
