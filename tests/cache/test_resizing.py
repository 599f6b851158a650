import copy
from contextlib import suppress
from random import Random

import pytest

from tests.faulty import FaultyDevice, PowerCut
from tests.model import BriefModel, Model
from tests.rig import REGION, VARIANTS, Variant, value_of
from tests.running import refusal, stats_of, zcachefs
from tests.zstorage.media import loop_device, sparse_file
from zcachefs import Cache, UsageError
from zcachefs.cache.modes import Writer
from zcachefs.cache.resizing import resize_cache, resize_device
from zcachefs.errors import DamageError
from zcachefs.policies.registry import find_policy
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import PAGE_BYTES, Geometry
from zcachefs.zstorage.superblock import Superblock

GEOMETRY = Geometry(64, 512 * KIB, 128 * KIB, max_open=4, max_active=6)
RESIZABLE = [each for each in VARIANTS if find_policy(each.policy).resizes]
SMALL = [each for each in RESIZABLE if each.policy != "region"]
SIZES = [100, 100, 900, 900, 3000, 20_000]


def quietly(*_):
    pass


def write(rig, total_bytes, key_count, sizes=SIZES):
    """Returns what each key should be, or None."""
    random, latest = Random(1), {}
    while total_bytes > 0:
        name = b"entry%d" % random.randrange(key_count)
        if random.random() < 0.05:
            rig.delete(name)
            latest[name] = None
            continue
        latest[name] = value_of(total_bytes, random.choice(sizes))
        rig.set(name, latest[name])
        rig.get(name)
        total_bytes -= len(latest[name])
    return latest


def held_bytes(rig, latest):
    found = {name: rig.get(name) for name in latest}
    assert all(found[name] in (None, value) for name, value in latest.items())
    return sum(len(value or b"") for value in found.values())


def resize(rig, zone_count, calls_until_cut=None):
    """Of a stopped cache. Returns the number of calls to the device that it took."""
    flash, device = rig.flash, FaultyDevice(rig.flash)
    more = max(zone_count - len(flash.pointers), 0)
    flash.data += bytes(more * GEOMETRY.zone_size)
    flash.pointers += [0] * more
    flash.blocks += [0] * more
    device.calls_until_cut = calls_until_cut
    with suppress(PowerCut):
        resize_device(device, rig.superblock, zone_count * GEOMETRY.zone_size, rig.run, quietly)
    return len(device.calls)


def attach(rig):
    """By the first sound superblock. Returns its count of zones."""
    for position in (GEOMETRY.zone_size, 0):
        with suppress(DamageError):
            page = bytes(rig.flash.data[position : position + PAGE_BYTES])
            rig.superblock = Superblock.decode(page, "flash")
    geometry = rig.flash.geometry = rig.superblock.geometry
    assert rig.check().problems == []
    rig.open()
    return geometry.zone_count


@pytest.mark.parametrize("variant", RESIZABLE, ids=str)
def test_a_full_cache_shrinks_grows_and_goes_on(make_rig, variant):
    rig = make_rig(variant, GEOMETRY, zoned=True)
    latest = write(rig, 12 * MIB, 10**6)
    rig.restart()
    full_bytes = held_bytes(rig, latest)
    rig.cache.close()
    resize(rig, 32)
    assert attach(rig) == 32
    assert not any(rig.flash.pointers[32:])
    assert 0.3 * full_bytes < (kept_bytes := held_bytes(rig, latest)) < 0.6 * full_bytes
    rig.cache.close()
    resize(rig, 128)
    assert attach(rig) == 128
    rig.churn(4 * MIB, 4000)
    assert held_bytes(rig, latest) == kept_bytes
    rig.check_invariants()


@pytest.mark.parametrize("variant", [REGION, Variant("setgroup", {})], ids=str)
def test_what_is_dead_goes_first(make_rig, variant):
    rig = make_rig(variant, GEOMETRY)
    latest = write(rig, 5 * MIB, 900, sizes=[3000, 5000])
    assert (live_bytes := held_bytes(rig, latest)) > 2.5 * MIB
    rig.cache.close()
    resize(rig, 36)
    attach(rig)
    assert held_bytes(rig, latest) == live_bytes


@pytest.mark.parametrize("death", ["cleared", "expired", "overwritten", "deleted"])
@pytest.mark.parametrize("variant", SMALL, ids=str)
@pytest.mark.sampled
def test_dead_tiny_objects_go_before_older_live_ones(make_rig, variant, death):
    rig = make_rig(variant, GEOMETRY)
    latest = write(rig, MIB // 2, 10**6, sizes=[900])
    folder = rig.cache.make_directories([b"a"], Writer())
    names = [b"%d" % each for each in range(4500)]
    for number, name in enumerate(names):
        name = b"%d" % (number % 1000) if death == "overwritten" else name
        rig.set(name, bytes(900), folder, 10**6 if death == "expired" else None)
        rig.get(name, folder)
    for name in names if death == "deleted" else ():
        rig.delete(name, folder)
    if death == "cleared":
        rig.cache.clear(folder)
    rig.now += 2 * 10**6
    rig.restart()
    assert (live_bytes := held_bytes(rig, latest)) > 0.4 * MIB
    rig.cache.close()
    resize(rig, 32)
    attach(rig)
    assert held_bytes(rig, latest) == live_bytes
    assert (rig.get(b"0", rig.cache.directory_at([b"a"])) is None) == (death != "overwritten")
    names = rig.names() + rig.names(rig.cache.directory_at([b"a"]))
    assert rig.stats()["objects"] == pytest.approx(len(names), rel=0.1)


def test_filter_sheds_a_table_that_was_made_for_the_old_size(tmp_path):
    path, keys = str(tmp_path / "c.img"), [b"%d" % number for number in range(45_000)]
    geometry = {"size": "256M", "zone_size": "2M", "zone_capacity": "512K"}
    with Cache(path, policy="filter", ram="4M", **geometry) as cache:
        for key in keys:
            cache[key] = key * 4
            cache.get(key)
        before, index_bytes = len(cache.get_many(keys)), cache.stats()["index_bytes"]
    resize_cache(path, 20 * MIB, quietly)
    with Cache(path) as cache:
        assert cache.stats()["index_bytes"] < index_bytes / 2
        assert len(cache.get_many(keys)) > 0.95 * before
        cache.set_many({key: bytes(300) for key in keys[:15_000]})


def test_a_hopeless_size_is_refused_before_anything_is_evicted(tmp_path):
    path = str(tmp_path / "c.img")
    with Cache(path, size="32M", zone_size="2M", zone_capacity="128K") as cache:
        for number in range(1200):
            cache.directory(f"{number:0250}")["key"] = b"value"
    with pytest.raises(UsageError, match="directories"):
        resize_cache(path, 16 * MIB, quietly)
    with Cache(path, size="32M") as cache:
        assert cache.stats()["objects"] == 1200


@pytest.mark.parametrize("policy", ["setgroup", "filter"])
def test_tiny_objects_that_fit_are_kept_even_if_never_read(tmp_path, policy):
    values = {b"%d" % number: value_of(number, 600) for number in range(10_000)}
    with Cache(path := str(tmp_path / "c.img"), size="128M", policy=policy) as cache:
        cache.set_many(values)
    resize_cache(path, 16 * MIB, quietly)
    with Cache(path) as cache:
        assert cache.get_many(values) == values


@pytest.mark.sampled
@pytest.mark.parametrize(("zone_count", "anchor"), [(32, 0), (32, 1), (96, 0)])
@pytest.mark.parametrize("variant", RESIZABLE, ids=str)
def test_a_power_cut_leaves_the_old_size_or_the_new(make_rig, variant, zone_count, anchor, full):
    rig = make_rig(variant, GEOMETRY, zoned=bool(anchor), discards=False)
    latest = write(rig, 9 * MIB, 3000)
    if rig.engine.journal._anchor() != anchor:  # Which superblock is rewritten first.
        rig.engine.scheduler.checkpoint()
    rig.cache.close()
    stopped = copy.deepcopy((rig.flash, rig.superblock))
    calls = resize(rig, zone_count)
    attach(rig)
    kept_bytes, sizes = held_bytes(rig, latest), set()
    switch = range(calls - 16, calls)  # The rewriting of the superblocks.
    for cut in range(calls) if full else [*range(0, calls, calls // 5), *switch[::2]]:
        rig.discard()
        rig.flash, rig.superblock = copy.deepcopy(stopped)
        resize(rig, zone_count, cut)
        rig.flash.cut_power(Random(cut))
        sizes.add(attach(rig))
        assert held_bytes(rig, latest) > 0.7 * kept_bytes, cut
    assert sizes == {64, zone_count}


def test_the_command(tmp_path):
    with Cache(image := tmp_path / "c.img", size="32M") as cache:
        cache.directory("a")["key"] = value = value_of("large", 3 * MIB)
        assert "in use" in refusal("resize", image, "--size=64M")
    with pytest.raises(UsageError, match="zcachefs resize"):
        Cache(image, size="64M")
    for size in (64, 16):
        assert f"to {size} MiB; objects in it: 1\n" in zcachefs("resize", image, f"--size={size}M")
        assert image.stat().st_size == size * MIB
        with Cache(image, size=f"{size}M") as cache:
            assert cache.directory("a")["key"] == value


def test_a_swarm_of_small_zones_is_warned_of(tmp_path, caplog):
    Cache(path := str(tmp_path / "c.img"), size="16M").close()
    resize_cache(path, 1024 * MIB, quietly)
    assert caplog.text == ""
    resize_cache(path, 2048 * MIB, quietly)
    assert "zones of 256 KiB" in caplog.text


@pytest.mark.parametrize(
    ("policy", "size", "complaint"),
    [("hierarchical", "32M", "cannot be resized"), ("region", "8M", "from 16 MiB to 256 GiB")],
)
def test_a_refusal_changes_nothing(tmp_path, policy, size, complaint):
    Cache(image := tmp_path / "c.img", size="16M", policy=policy).close()
    before = image.read_bytes()
    assert complaint in refusal("resize", image, "--size", size)
    assert image.read_bytes() == before


def test_a_block_device(tmp_path):
    with loop_device(sparse_file(tmp_path / "disk", 48 * MIB)) as device:
        zcachefs("format", device, "--size=16M")
        with Cache(device, shared=True) as cache:
            cache["key"] = b"value"
        assert "is more than" in refusal("resize", device, "--size=64M")
        zcachefs("resize", device, "--size=48M")
        assert stats_of(device)["size_bytes"] == 48 * MIB
        assert zcachefs("get", device, "key") == "value"


@pytest.mark.full
@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("variant", RESIZABLE, ids=str)
def test_nothing_stale_follows_resizes_and_crashes(make_rig, variant, seed):
    rig, random = make_rig(variant, GEOMETRY), Random(seed)
    model = BriefModel(rig, seed) if seed % 2 else Model(rig, seed)
    for zone_count in (32, 80, 40):
        write(rig, random.randrange(7 * MIB), 600, sizes=[900])
        for _ in range(300):
            model.step()
        rig.cache.close()
        model.barrier()
        resize(rig, zone_count, random.choice([None, None, random.randrange(300)]))
        rig.flash.cut_power(random)
        attach(rig)
        model.verify_all()
        for _ in range(100):
            model.step()
        rig.crash(seed)
        model.after_crash()
