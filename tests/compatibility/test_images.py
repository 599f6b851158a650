"""A cache that a release stored opens, whole, in every later one."""

import lzma
from itertools import count, product
from random import Random

import pytest

from tests.faulty import PowerCut
from tests.fixtures.make import HERE, RUN, SPANNING_BYTES, VALUES, unpack
from tests.rig import FILE, Variant, value_of
from zcachefs.cache.check import check_cache
from zcachefs.cache.opening import open_cache
from zcachefs.cache.settings import FormatOptions
from zcachefs.policies.registry import built_in_names
from zcachefs.zstorage.superblock import FORMAT_VERSION, Superblock

IMAGES = sorted(HERE.glob("*.xz"))
QUICK = {"1-region-stopped", "1-region-crashed", "1-setgroup-crashed", "2-region-crashed"}
MIGRATED = [
    pytest.param(image, id=image.stem, marks=() if image.stem in QUICK else pytest.mark.full)
    for image in IMAGES
    if not image.name.startswith(f"{FORMAT_VERSION}-")
]


def test_every_policy_has_an_image_of_every_released_format():
    found = {tuple(image.name.split("-")[:2]) for image in IMAGES}
    assert found == set(product(("1", "2"), built_in_names()))


@pytest.mark.parametrize("image", IMAGES, ids=lambda image: image.stem)
def test_a_released_cache_opens_whole(image, tmp_path):
    unpack(image, tmp_path)
    assert check_cache(str(tmp_path / "image"), lambda *_: None).problems == []
    cache = open_cache(str(tmp_path / "image"), FormatOptions(), RUN)
    found = {name: cache.get(cache.root, name) for name in [*VALUES, b"deleted"]}
    entry = cache.stat(cache.root.children[b"folder"], b"file")
    cache.close()
    expected = VALUES | {b"deleted": value_of("d", 3000)} if "stopped" in image.name else VALUES
    values = {name: record.value for name, record in found.items() if record}
    if image.name.endswith("filter-crashed.xz"):  # A crash loses its DRAM tier.
        expected = {name: value for name, value in VALUES.items() if name in values}
        assert len(expected) > 2000
    assert values == expected
    attributes = FILE.replace(number=entry.version)
    assert (entry.size_bytes, entry.attributes, entry.expires_ms) == (3000, attributes, 1 << 47)


@pytest.mark.parametrize("image", IMAGES, ids=lambda image: image.stem)
def test_and_is_of_today_s_format_afterwards(image, tmp_path):
    unpack(image, tmp_path)
    for _ in range(2):
        cache = open_cache(str(tmp_path / "image"), FormatOptions(), RUN)
        assert cache.get(cache.root, b"chunked").value == VALUES[b"chunked"]
        hashes = [cache.engine.hasher.hash(1, name) for _, name, _ in cache.entries(cache.root)]
        assert (
            cache.engine.large.index.objects
            == sum(cache.engine.large.index.holds(1, each) for each in hashes) + 1
        )
        storage = cache.engine.storage
        pages = [storage.device.read(zone, 0, 4096) for zone in storage.superblock.anchors]
        cache.close()
        assert [Superblock.decode(page, "").version for page in pages] == [FORMAT_VERSION] * 2


@pytest.mark.parametrize("image", sorted(HERE.glob("*-stopped.xz")), ids=lambda image: image.stem)
def test_its_files_take_links_and_attributes_and_keep_their_numbers(image, tmp_path):
    unpack(image, tmp_path)
    names, numbers = (b"key1", b"large", b"chunked", b"empty"), []
    for suffix in (b"", b" too"):
        cache = open_cache(str(tmp_path / "image"), FormatOptions(), RUN)
        for name in names:
            file = cache.open(cache.root, name + suffix)
            numbers.append(file.attributes.number)
            if suffix:
                found = file.read(0, file.size_bytes), file.links, file.xattrs()
                assert found == (VALUES[name], 2, {b"user.name": name})
            else:
                file.set_xattr(b"user.name", name)
                cache.link(file, cache.root, name + b" too")
            file.release()
        cache.close()
    assert numbers[:4] == numbers[4:] == list(dict.fromkeys(numbers))


@pytest.mark.parametrize("image", MIGRATED)
def test_a_power_cut_during_the_migration_loses_nothing(make_rig, image):
    data = lzma.decompress(image.read_bytes())
    superblock = Superblock.decode(data[:4096], image.name)
    rig = make_rig(Variant(superblock.policy, {}), superblock.geometry)
    outcomes = []
    for calls in count():
        rig.discard()
        rig.flash.data[:], rig.flash.unflushed = data, []
        rig.superblock = superblock
        try:
            rig.open(calls)
            break
        except PowerCut:
            rig.flash.cut_power(Random(calls))
        rig.open()
        outcomes.append([rig.get(name) for name in VALUES])
    assert calls > 8
    whole = [rig.get(name) for name in VALUES]
    rig.crash()
    after_any_cut = [rig.get(name) for name in VALUES]
    assert after_any_cut == whole or superblock.policy == "filter"  # Which loses its tier.
    assert all(outcome in (whole, after_any_cut) for outcome in outcomes)


@pytest.mark.parametrize("image", sorted(HERE.glob("full/*.xz")), ids=lambda image: image.stem)
def test_a_full_one_goes_on_to_evict_its_chunked_values_whole(image, tmp_path):
    unpack(image, tmp_path)
    cache = open_cache(str(tmp_path / "image"), FormatOptions(), RUN)
    old, counts = {b"big%d" % number: bytes([number]) for number in range(40)}, []
    for number in range(60):
        objects = cache.engine.large.index.objects
        found = [name for name in old if cache.stat(cache.root, name)]
        new = sum(cache.stat(cache.root, b"new%d" % each) is not None for each in range(number))
        assert objects == len(found) + new
        if not number:
            assert all(cache.get(cache.root, n).value == old[n] * SPANNING_BYTES for n in found)
        counts.append(len(found))
        cache.set(cache.root, b"new%d" % number, bytes(300_000))
    cache.close()
    assert counts[0] == 20 > counts[-1] + 2


@pytest.mark.parametrize("name", ["setgroup", "hierarchical", "hierarchical-mode_kangaroo"])
def test_a_small_store_keeps_its_layout_and_takes_updates(name, tmp_path):
    unpack(HERE / f"1-{name}-stopped.xz", tmp_path)
    options = {"layout": "packed"} if name == "setgroup" else {"cold_pages": 1}
    latest = {key: value for key, value in VALUES.items() if key.startswith(b"key")}
    for turn in range(3):
        cache = open_cache(str(tmp_path / "image"), FormatOptions(options=options), RUN)
        assert all(cache.get(cache.root, key).value == value for key, value in latest.items())
        for key in list(latest)[turn::4]:
            latest[key] = value_of(turn, 300)
            cache.set(cache.root, key, latest[key])
        cache.close()
