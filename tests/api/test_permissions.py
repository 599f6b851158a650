"""What Python and the commands store honours the umask, and `--read-only` binds them."""

import errno
import os
import stat
import subprocess

import pytest

from tests.running import COMMAND, refusal, zcachefs
from tests.users import as_user, umask
from zcachefs import Cache, DeviceError


def store_in_every_way(cache, tag):
    inner = cache.directory(tag)
    inner["set"], inner["large"] = b"v", bytes(300_000)
    inner.set_many({"many": b"v"})
    inner.add("add", b"v")
    inner.add("large add", bytes(300_000))
    inner.incr("incr", default=0)
    with inner.open("stream", "wb") as file:
        file.write(b"v")


def test_values_and_directories_follow_the_umask_as_it_changes(services, path, shared):
    masks = {"private": 0o077, "group": 0o027, "usual": 0o022}
    with Cache(path, size="16M", shared=shared) as cache:
        for tag, mask in masks.items():
            with umask(mask):
                store_in_every_way(cache, tag)
    mount = services.mount(device=path)
    for tag, mask in masks.items():
        subprocess.run([COMMAND, "put", path, f"{tag}/put"], input=b"v", umask=mask, check=True)
        modes = [stat.S_IMODE(each.stat().st_mode) for each in (mount.path / tag).iterdir()]
        assert modes == [0o666 & ~mask] * 8
        assert stat.S_IMODE((mount.path / tag).stat().st_mode) == 0o777 & ~mask


def test_what_the_image_s_owner_stores_in_root_s_service_is_that_user_s(services, public_folder):
    Cache(path := public_folder / "cache.img", size="16M").close()
    os.chown(path, 1000, 1000)
    mount = services.mount(device=path)
    with as_user(1000), umask(0o027), Cache(path, shared=True) as cache:
        cache["key"] = b"value"
    status = (mount.path / "key").stat()
    assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (1000, 1000, 0o640)


def test_a_read_only_mount_can_be_read_and_not_changed(services, path):
    with Cache(path, size="16M") as cache:
        cache["key"] = cache.directory("inner")["key"] = b"1"
    mount = services.mount("--read-only", device=path)
    with Cache(mount.path, shared=True) as cache:
        for change in (
            lambda: cache.set("key", b"2"),
            lambda: cache.set("key", bytes(300_000)),
            lambda: cache.set_many({"key": b"2"}),
            lambda: cache.add("new", b"2"),
            lambda: cache.incr("key"),
            lambda: cache.touch("key", 1),
            lambda: cache.pop("key"),
            lambda: cache.delete("key"),
            lambda: cache.open("key", "wb"),
            lambda: cache.directory("new").set("key", b"2"),
            cache.clear,
        ):
            with pytest.raises(DeviceError, match="--read-only") as raised:
                change()
            assert raised.value.errno == errno.EROFS
        assert (cache["key"], cache.directory("inner")["key"]) == (b"1", b"1")
    assert "--read-only" in refusal("rm", mount.path, "inner/key")
    assert zcachefs("ls", mount.path) == "inner/\nkey\n"
