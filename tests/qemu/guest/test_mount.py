"""The real mount on zoned drives."""

import os
import zlib

import pytest

from tests.qemu import zbd
from tests.rig import variants_by
from tests.running import Services
from zcachefs.cache.check import check_cache
from zcachefs.cache.opening import format_cache, inspect_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.cache.stats import zone_table
from zcachefs.text.units import KIB, MIB

DRIVES = ["zns-4096", "zns-512", "null_blk"]
QUICK = {"region-zns-4096", "setgroup-zns-512", "hierarchical-null_blk"}


def content(name, size_bytes):
    return (b"%08x" % zlib.crc32(name.encode())) * (size_bytes // 8)


@pytest.mark.parametrize(("variant", "drive"), variants_by(DRIVES, quick=QUICK), indirect=["drive"])
def test_fill_kill_remount_and_check(drive, variant, tmp_path, request):
    passes = 3 if request.config.getoption("--full") else 1.2
    wanted = FormatOptions(policy=variant.policy, options=variant.options)
    cache = format_cache(drive, wanted, RunOptions(MIB, background=False))
    capacity = cache.engine.storage.device.geometry.capacity_bytes
    for number in range(900):  # Enough that the small-object stores write; far quicker from here.
        cache.set(cache.root, b"tiny%d" % number, content(f"tiny{number}", 1200))
        cache.get(cache.root, b"tiny%d" % number)
    size = min(cache.max_value_bytes // 3, MIB) // KIB * KIB
    cache.close()
    with Services(tmp_path) as services:
        mount = services.mount(device=drive)
        (mount.path / "d").mkdir()
        for number in range(int(passes * capacity / size)):
            (mount.path / "d" / f"large{number}").write_bytes(content(f"large{number}", size))
        (mount.path / "d" / f"large{number}").unlink()
        assert mount.ask("stats")["zone_resets"] > 5
        mount.ask("sync")
        mount.kill()
        mount.start()
        names = os.listdir(mount.path / "d")
        assert f"large{number - 1}" in names
        assert f"large{number}" not in names
        for name in names[:4]:
            assert (mount.path / "d" / name).read_bytes() == content(name, size)
        (mount.path / "small").write_text("value")
        assert (mount.path / "small").read_text() == "value"
        assert mount.ask("stats")["write_errors"] == 0
        mount.stop()
    assert check_cache(drive, lambda *_: None).problems == []
    cache = inspect_cache(drive)
    ours = zone_table(cache)
    cache.close()
    for our, their in zip(ours, zbd.report(drive), strict=True):
        if their.condition and our["group"] != "metadata":
            assert (our["group"] == "empty") == (their.condition == "empty")
            assert our["written_bytes"] <= their.written
            assert their.condition in ("empty", "full") or our["written_bytes"] == their.written


@pytest.mark.full
@pytest.mark.parametrize("drive", ["zn540", "zns-8g"], indirect=True)
def test_large_zones_need_no_large_buffers(drive, tmp_path):
    format_cache(drive, FormatOptions(), RunOptions(background=False)).close()
    with Services(tmp_path) as services:
        mount = services.mount("--ram=64M", device=drive)
        (mount.path / "file").write_bytes(content("file", 30 * MIB))
        with open(f"/proc/{mount.process.pid}/status") as status:
            assert int(status.read().split("VmHWM:")[1].split()[0]) * KIB < 150 * MIB
        mount.restart()
        assert (mount.path / "file").read_bytes() == content("file", 30 * MIB)
