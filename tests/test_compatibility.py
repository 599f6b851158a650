"""What a release promises to every later one. Add to these lists; never take from them."""

import inspect
import json
import lzma
from itertools import count
from random import Random

import pytest

import zcachefs
from tests.faulty import PowerCut
from tests.fixtures.make import HERE, RUN, SPANNING_BYTES, VALUES
from tests.rig import FILE, Variant, value_of
from tests.running import zcachefs as command
from zcachefs.cache.check import check_cache
from zcachefs.cache.opening import open_cache
from zcachefs.cache.settings import FormatOptions
from zcachefs.cli import parser_of
from zcachefs.policies import protocol
from zcachefs.policies.registry import built_in_names, find_policy
from zcachefs.zstorage.superblock import FORMAT_VERSION, Superblock

IMAGES = sorted(HERE.glob("*.xz"))
FORMAT = "size zone-size zone-capacity policy set"
RUNNING = "ram sync-interval ttl admission write-budget direct"
SERVING = (
    f"{FORMAT} {RUNNING} config memcached metrics nbd origin write-around discard-cached read-only"
)
FLAGS = {
    "format": f"{FORMAT} force",
    "mount": f"{SERVING} foreground allow-other",
    "serve": SERVING,
    "umount": "",
    "sync": "",
    "check": "",
    "stats": "json rating",
    "zones": "json bars",
    "top": "interval count",
    "install": "user root",
    "replay": f"{FORMAT} {RUNNING} warmup limit object-size seed json plot",
    "plan": "capacity size write-rate object-size lifetime policy sample-size rating dram-price "
    "dram-carbon density",
}
OPTIONS = {
    "region": "eviction reinsert zdrop vop op region_size",
    "setgroup": "layout writeback hotness queue delay cooling index_cache",
    "hierarchical": "mode large_share log_share op object_size eviction admit threshold nest "
    "hot_cold merge_every cold_pages",
    "filter": "classifier threshold window models hot",
}
FIELDS = (
    "policy hits misses hit_ratio objects user_bytes_written device_bytes_written "
    "write_amplification index_bytes size_bytes departed"
)
ONLY_IN_STATS = (
    "device options capacity_bytes max_value_bytes directories live_bytes drive_writes_per_day "
    "sets deletes device_reads device_bytes_read zone_resets read_errors write_errors "
    "checksum_errors running_seconds written latency_seconds"
)
ONLY_IN_REPLAY = (
    "requests byte_hit_ratio steady_write_amplification device_bytes_by_cause too_large "
    "index_bits_per_object device_reads_per_hit device_reads_per_miss requests_per_second"
)


def test_every_policy_has_an_image():
    assert {image.name.split("-")[1] for image in IMAGES} == set(built_in_names())


@pytest.mark.parametrize("image", IMAGES, ids=lambda image: image.stem)
def test_a_released_cache_opens_whole(image, tmp_path):
    (tmp_path / "image").write_bytes(lzma.decompress(image.read_bytes()))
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
    (tmp_path / "image").write_bytes(lzma.decompress(image.read_bytes()))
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
    (tmp_path / "image").write_bytes(lzma.decompress(image.read_bytes()))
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


@pytest.mark.parametrize("name", ["1-region-stopped", "1-region-crashed", "1-setgroup-crashed"])
def test_a_power_cut_during_the_migration_loses_nothing(make_rig, name):
    image = lzma.decompress((HERE / f"{name}.xz").read_bytes())
    superblock = Superblock.decode(image[:4096], name)
    rig = make_rig(Variant(superblock.policy, {}), superblock.geometry)
    for calls in count():
        rig.discard()
        rig.flash.data[:], rig.flash.unflushed = image, []
        rig.superblock = superblock
        try:
            rig.open(calls)
            break
        except PowerCut:
            rig.flash.cut_power(Random(calls))
        rig.open()
        assert all(rig.get(name) == value for name, value in VALUES.items())
    assert calls > 8


@pytest.mark.parametrize("image", sorted(HERE.glob("full/*.xz")), ids=lambda image: image.stem)
def test_a_full_one_goes_on_to_evict_its_chunked_values_whole(image, tmp_path):
    (tmp_path / "image").write_bytes(lzma.decompress(image.read_bytes()))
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
    (tmp_path / "image").write_bytes(lzma.decompress((HERE / f"1-{name}-stopped.xz").read_bytes()))
    options = {"layout": "packed"} if name == "setgroup" else {"cold_pages": 1}
    latest = {key: value for key, value in VALUES.items() if key.startswith(b"key")}
    for turn in range(3):
        cache = open_cache(str(tmp_path / "image"), FormatOptions(options=options), RUN)
        assert all(cache.get(cache.root, key).value == value for key, value in latest.items())
        for key in list(latest)[turn::4]:
            latest[key] = value_of(turn, 300)
            cache.set(cache.root, key, latest[key])
        cache.close()


def test_python_names():
    errors = "Error ClosedError DeviceError FormatError InUseError NoSpaceError UsageError"
    assert set(zcachefs.__all__) == {"Cache", "Directory", *errors.split()}
    for name, parameters in {
        "__init__": "path size zone_size zone_capacity policy options ram sync_interval admission "
        "write_budget direct",
        "get": "key",
        "get_many": "keys",
        "set": "key value ttl",
        "delete": "key",
        "directory": "path",
        **dict.fromkeys(("sync", "stats", "close"), ""),
    }.items():
        signature = inspect.signature(getattr(zcachefs.Cache, name))
        assert list(signature.parameters)[1:][: len(parameters.split())] == parameters.split()
    for_policies = "BuffersFull Environment Key Option Policy Record Recovered Region SmallStore"
    assert set(protocol.__all__) >= {*for_policies.split(), "StoreStats", "Verdict", "decode"}


def test_flags_and_options():
    for name, flags in FLAGS.items():
        text = parser_of(name).format_help()
        assert [
            flag for flag in flags.split() if f"--{flag}" not in text.replace(",", " ").split()
        ] == []
    for name, options in OPTIONS.items():
        assert {option.name for option in find_policy(name).options} >= set(options.split())


def test_json_fields(tmp_path):
    with zcachefs.Cache(tmp_path / "c", size="16M") as cache:
        assert cache.stats().keys() >= {*FIELDS.split(), *ONLY_IN_STATS.split()}
    [run] = json.loads(command("replay", "zipf", "--limit=9", "--size=16M", "--json"))
    assert run.keys() >= {*FIELDS.split(), *ONLY_IN_REPLAY.split()}
    zone = json.loads(command("zones", tmp_path / "c", "--json"))[0]
    assert zone.keys() >= {
        "zone",
        "group",
        *(f"{each}_bytes" for each in ("capacity", "written", "valid", "vop")),
    }
