"""`--origin DIR` on the command line, and `warm`."""

import os
import pty
import subprocess
import urllib.request

import pytest

from tests.fuse.origin.conftest import stage
from tests.running import COMMAND, free_port, refusal, stats_of, zcachefs
from zcachefs import Cache

__all__ = ["stage"]


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("mount c.img mnt --origin nowhere", "nowhere: No such file"),
        ("mount c.img mnt --origin=", "needs a path"),
        ("mount c.img mnt --origin origin/file", "add --nbd"),
        ("mount c.img origin --origin origin", "inside the mountpoint"),
        ("mount c.img origin --origin origin/below", "inside the mountpoint"),
        ("mount c.img link/mnt --origin origin", "origin/mnt lies inside the origin"),
        ("mount origin/c.img mnt --origin link", "c.img lies inside the origin"),
        ("mount c.img mnt --origin origin --revalidate soon", "'soon' is not 0, a time"),
        ("mount c.img mnt --origin origin --revalidate=-1", "'-1' is not 0, a time"),
        ("mount c.img mnt --revalidate 1m", "--origin DIR"),
        ("mount c.img mnt --origin origin --memcached unix:s", "--memcached"),
        ("mount c.img mnt --origin origin --nbd unix:s", "neither a file nor a block device"),
        ("serve c.img --origin origin", "zcachefs mount"),
        ("warm origin", "not in a zcachefs mount with --origin"),
        ("warm nowhere", "No such file"),
        ("warm origin --jobs 0", "--jobs"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(services, tmp_path, words, reason):
    services.mountpoint()
    (tmp_path / "origin" / "below").mkdir(parents=True)
    (tmp_path / "origin" / "file").touch()
    (tmp_path / "link").symlink_to("origin")
    before = sorted(tmp_path.rglob("*"))
    assert reason in refusal(*words.split(), cwd=tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("policy", ["region", "setgroup"])
def test_a_cache_with_keys_of_its_own_is_refused(stage, tmp_path, policy):
    mount = stage.mount(f"--policy={policy}")
    mount.stop()
    with Cache(mount.device) as cache:
        cache.set("no/file name", b"value")
    words = "mount", mount.device, tmp_path / "mnt", "--origin", stage.origin
    assert "holds keys of its own" in refusal(*words)
    with Cache(mount.device) as cache:
        assert cache.delete("no/file name")
    mount.start()


def test_the_flags_work_in_a_configuration_a_unit_and_fstab(stage, services, tmp_path):
    stage.put("file", b"old")
    image, path, root = tmp_path / "c.img", services.mountpoint(), tmp_path / "root"
    zcachefs("install", "fast", image, path, "--origin", stage.origin, "--root", root)
    order = root / "etc/systemd/system/zcachefs@fast.service.d/order.conf"
    assert f"RequiresMountsFor={stage.origin}\n" in order.read_text()
    with open(config := root / "etc/zcachefs/fast.toml", "a") as file:
        file.write('revalidate = "never"\nsize = "16M"\n')
    zcachefs("mount", "--config", config)
    assert (path / "file").read_bytes() == b"old"
    zcachefs("umount", path)
    stage.put("file", b"new")
    options = f"origin={stage.origin},revalidate=1h,ro,x-systemd.requires-mounts-for={stage.origin}"
    zcachefs(image, path, "-o", options)
    assert (path / "file").read_bytes() == b"old"
    assert not os.access(path / "file", os.W_OK)


def test_warm_skips_what_is_cached_and_the_figures_show_it(stage):
    for number in range(50):
        stage.put(f"images/{number % 5}/{number}", bytes(1024))
    stage.put("images/large", bytes(974 << 10))
    stage.put("other", b"x")
    os.mkfifo(stage.backing / "images" / "pipe")
    (stage.backing / "images" / "link").symlink_to("../other")
    mount = stage.mount("--metrics", port := free_port())
    images = mount.path / "images"
    assert (
        zcachefs("warm", images, images / "3")
        == "fetched 51 files, 1 MiB; 0 files cached already\n"
    )
    stage.put("images/0/0", bytes(2048))
    assert zcachefs("warm", images) == "fetched 1 file, 2 KiB; 50 files cached already\n"
    before = stats_of(mount.path)
    (images / "large").read_bytes()
    figures = stats_of(mount.path)
    assert figures["bytes_from_cache"] - before["bytes_from_cache"] == 974 << 10
    assert figures["bytes_from_origin"] == before["bytes_from_origin"]
    for command in ("stats", "top"):
        assert "KiB from the cache, 1 MiB from the origin" in zcachefs(command, mount.path)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
        lines = dict(line.rsplit(" ", 1) for line in reply.read().decode().splitlines())
    for source in ("cache", "origin"):
        assert (
            float(lines[f"zcachefs_from_{source}_bytes_total"]) == figures[f"bytes_from_{source}"]
        )


def test_warm_fetches_again_what_its_own_fetches_evict(stage):
    mount = stage.mount("--set=eviction=fifo", revalidate="never", size="32M")
    for folder, count in (("set/old", 60), ("other", 160), ("set/new", 120)):
        for number in range(count):
            stage.put(f"{folder}/{number}", bytes(100_000))
    for folder in ("set/old", "other", "set"):
        zcachefs("warm", mount.path / folder)
    cached = {os.getxattr(path, "user.zcachefs.cached") for path in mount.path.glob("set/*/*")}
    assert cached == {b"100000"}


def test_warm_warns_of_what_will_not_fit_and_shows_its_progress(stage):
    stage.put("large", bytes(20 << 20))
    mount, (screen, terminal) = stage.mount(size="16M"), pty.openpty()
    with subprocess.Popen(
        [COMMAND, "warm", mount.path], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        with open(screen, "rb", 0) as file, pytest.raises(OSError, match="Input/output"):  # noqa: PT012
            while True:
                shown += file.read(4096)
    assert process.returncode == 0
    assert b"these 20 MiB will not fit" in shown
    assert b"fetching" in shown
    assert b"100%" in shown
