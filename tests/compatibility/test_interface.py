"""What a release promises to every later one. Add to these lists; never take from them."""

import inspect
import json

import zcachefs
from tests.running import zcachefs as command
from zcachefs.cli import parser_of
from zcachefs.policies import protocol
from zcachefs.policies.registry import find_policy

FORMAT = "size zone-size zone-capacity policy set"
RUNNING = "ram sync-interval ttl admission write-budget direct"
SERVING = (
    f"{FORMAT} {RUNNING} config memcached metrics nbd origin write-around discard-cached read-only"
    " revalidate socket-mode sequential-cutoff origin-id"
)
FLAGS = {
    "format": f"{FORMAT} force",
    "mount": f"{SERVING} foreground allow-other",
    "serve": SERVING,
    **dict.fromkeys(("umount", "sync", "check", "get", "rm", "clear"), ""),
    "warm": "jobs",
    "put": "ttl",
    "ls": "null",
    "resize": "size",
    "stats": "json rating",
    "zones": "json bars",
    "top": "interval count",
    "install": "user root origin",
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
    "checksum_errors running_seconds written latency_seconds disk_full read_queue pending_file "
    "regions bytes_from_cache bytes_from_origin"
)
ONLY_IN_REPLAY = (
    "requests byte_hit_ratio steady_write_amplification device_bytes_by_cause too_large "
    "index_bits_per_object device_reads_per_hit device_reads_per_miss requests_per_second"
)


def test_python_names():
    errors = "Error ClosedError DeviceError FormatError InUseError NoSpaceError UsageError"
    assert set(zcachefs.__all__) == {"Cache", "Directory", *errors.split()}
    for name, parameters in {
        "__init__": "path size zone_size zone_capacity policy options ram sync_interval admission "
        "write_budget direct shared",
        "get": "key default",
        "get_many": "keys",
        "set": "key value ttl",
        "set_many": "items ttl",
        "add": "key value ttl",
        "incr": "key delta default",
        "touch": "key ttl",
        "pop": "key default",
        "delete": "key",
        "open": "key mode ttl encoding errors newline",
        "memoize": "ttl name version",
        "directory": "path",
        **dict.fromkeys(("keys", "clear", "sync", "stats", "close"), ""),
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
