"""A shared cache beside the mount and memcached."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymemcache.client.base import Client

from tests.rig import FILE, value_of
from zcachefs import Cache, UsageError


def test_the_mount_shows_each_change_at_once(services):
    mount = services.mount()
    file = mount.path / "a" / "key"
    with Cache(mount.path, shared=True) as cache:
        links = mount.path.stat().st_nlink
        assert not any(file.exists() for _ in range(3))  # The kernel now answers by itself.
        inner = cache.directory("a")
        assert file.parent.is_dir()
        assert mount.path.stat().st_nlink == links + 1
        for number in range(20):
            assert not any(file.exists() for _ in range(3))
            inner["key"] = value = value_of(number, 3 ** (number % 13))
            assert file.read_bytes() == value
            inner["key"] = b"9"
            inner.incr("key")
            assert file.read_bytes() == b"10"
            (inner.pop, inner.delete, lambda _: cache.clear())[number % 3]("key")

        file.write_bytes(old := value_of("old", 1_000_000))
        os.link(file, file.with_name("link"))
        with inner.open("link") as reader, file.open("r+b") as writer:
            writer.write(bytes(900_000))
            writer.flush()
            assert reader.read() == old
        with Cache(file.parent, shared=True) as same:
            assert sorted(same) == [b"key", b"link"]
            assert same["link"] == bytes(900_000) + old[900_000:]

        file.write_bytes(b"1")
        assert inner.incr("link") == 2

        shutil.rmtree(file.parent)
        assert (inner.get("key"), "key" in inner, list(inner)) == (None, False, [])
        assert not file.parent.exists()
        inner["key"] = b"again"
        assert file.read_bytes() == b"again"

        with inner.open("key", "wb") as writer:
            shutil.rmtree(file.parent)
            inner["key"] = b"meanwhile"
            writer.write(old)
        assert file.read_bytes() == old

        os.setxattr(file.parent, "user.zcachefs.ttl", b"1h")
        inner["key"] = b"for an hour"
        assert 3000 < float(os.getxattr(file, "user.zcachefs.ttl")) <= 3600


def test_atomic_across_fronts(services, tmp_path):
    mount = services.mount(f"--memcached=unix:{tmp_path}/socket", "--direct")
    memcached = Client(str(tmp_path / "socket"), default_noreply=False)

    def create(name):
        try:
            (mount.path / name).open("x").close()
        except FileExistsError:
            return False
        return True

    with Cache(mount.device, shared=True) as cache, ThreadPoolExecutor(3) as pool:
        cache["count"] = b"0"
        fronts = [
            lambda name: cache.incr("count") and cache.add(name, b""),
            lambda name: memcached.incr("count", 1) and memcached.add(name, b""),
            create,
        ]
        for name in map(str, range(200)):
            assert sum(each.result() for each in [pool.submit(f, name) for f in fronts]) == 1
        assert (mount.path / "count").read_bytes() == b"400"
        with (mount.path / "unfinished").open("x"):
            assert not cache.add("unfinished", b"")
            assert not memcached.add("unfinished", b"")
    memcached.close()


def test_an_exclusive_create_loses_to_a_key_that_came_after_its_lookup(make_rig):
    rig = make_rig()
    rig.set(b"lock", b"theirs")
    with pytest.raises(FileExistsError):
        rig.cache.create(rig.cache.root, b"lock", FILE, exclusive=True)
    assert rig.get(b"lock") == b"theirs"


def test_a_mount_in_front_of_an_origin_has_no_keys(services, tmp_path):
    (tmp_path / "slow").mkdir()
    mount = services.mount(f"--origin={tmp_path}/slow")
    with pytest.raises(UsageError, match="has no keys"):
        Cache(mount.device, shared=True)
