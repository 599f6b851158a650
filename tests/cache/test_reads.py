"""Reads of the device: many in flight under every policy, and large values with one copy."""

import os
import tracemalloc
from array import array
from dataclasses import replace
from random import Random

import pytest
import trio

from tests.queues import depths
from tests.rig import REGION, value_of
from tests.tools import run
from tests.zstorage.media import loop_device, sparse_file
from zcachefs import Cache
from zcachefs.concurrency.offload import call
from zcachefs.policies.setgroup import policy as setgroup
from zcachefs.text.units import KIB, MIB

SIZES = [200, 200, 200, 1500, 3000, 20_000]
VALUES = {b"%d" % number: value_of(number, SIZES[number % 6]) for number in range(1200)}


def loaded(path, variant):
    made = {"size": "32M", "policy": variant.policy, "options": variant.options}
    with Cache(path, ram="1M", **made) as cache:
        for key, value in (*VALUES.items(), *((b"later%d" % n, bytes(900)) for n in range(2000))):
            cache.set(key, value)
            cache.get(key)
    return Cache(path, ram="1M", direct=True)


def reads_of(cache, work):
    before = cache.stats()["device_reads"]
    work()
    return cache.stats()["device_reads"] - before


def test_get_many_gives_what_get_does_and_reads_no_more(tmp_path, variant, read_queue):
    with loaded(tmp_path / "c", variant) as cache:
        expected = {key: value for key in VALUES if (value := cache.get(key))}
        assert expected.items() <= VALUES.items()
        assert len(expected) > len(VALUES) / 2
        assert cache.get_many([*VALUES, b"absent"]) == expected
        for size in (200, 3000):
            keys = [key for key, value in expected.items() if len(value) == size][:15]
            with depths() as seen:
                together = reads_of(cache, lambda keys=keys: cache.get_many(keys))
            assert max(seen) >= 8
            assert together <= reads_of(cache, lambda keys=keys: list(map(cache.get, keys)))
        assert cache.stats()["read_queue"] == read_queue


def test_a_store_that_may_hold_a_lock_while_it_reads_is_not_interleaved(tmp_path, monkeypatch):
    monkeypatch.setattr(setgroup, "POLICY", replace(setgroup.POLICY, interleaves=False))
    small = {key: value for key, value in VALUES.items() if len(value) == 200}
    with loaded(tmp_path / "c", REGION._replace(policy="setgroup")) as cache, depths() as seen:
        assert cache.get_many(small) == small
        record = trio.run(call, cache._backend.namespace.get, cache._backend.namespace.root, b"0")
    assert (record.value, max(seen)) == (small[b"0"], 0)


def test_a_closed_cache_leaves_no_descriptor(tmp_path, read_queue):
    before = set(os.listdir("/proc/self/fd"))
    with loaded(tmp_path / "c", REGION) as cache:
        assert cache.get_many(VALUES) == VALUES
    assert set(os.listdir("/proc/self/fd")) <= before


def test_a_file_system_that_takes_only_whole_pages_is_read_directly(tmp_path, read_queue):
    (disk := tmp_path / "disk").mkdir()
    with loop_device(sparse_file(tmp_path / "disk.img", 64 * MIB), "--sector-size=4096") as device:
        run("mkfs.ext4", "-q", device)
        run("mount", device, disk)
        try:
            with loaded(disk / "c", REGION) as cache:
                assert cache.get_many(VALUES) == VALUES
                assert cache.stats()["read_errors"] == 0
        finally:
            run("umount", disk)


def test_an_open_does_not_read_again_what_its_stat_has(make_rig):
    rig = make_rig()
    rig.write_file(b"a", b"old")
    rig.restart()
    before = rig.stats()["device_reads"]
    rig.cache.stat(rig.cache.root, b"a")
    file = rig.cache.open(rig.cache.root, b"a")
    assert (file.read(0, 9), rig.stats()["device_reads"] - before) == (b"old", 1)
    file.release()
    rig.cache.stat(rig.cache.root, b"a")
    rig.set(b"a", b"new")
    rig.cache.sync()
    assert rig.get(b"a") == b"new"


@pytest.mark.parametrize("direct", [False, True])
def test_a_large_value_is_never_held_twice(tmp_path, direct):
    value = bytearray(Random(1).randbytes(48 * MIB + 5))
    with Cache(tmp_path / "c", size="256M", ram="8M", direct=direct) as cache:
        tracemalloc.start()
        try:
            cache.set("key", value)
            assert tracemalloc.get_traced_memory()[1] < 12 * MIB
            with depths() as seen:
                assert cache.get("key") == value
            assert tracemalloc.get_traced_memory()[1] < len(value) + 16 * MIB
        finally:
            tracemalloc.stop()
    assert max(seen) > 1 or not direct


@pytest.mark.parametrize("size_bytes", [0, 800, 600_000])
def test_any_buffer_is_a_value_and_is_its_owner_s_again_afterwards(tmp_path, size_bytes):
    data = Random(1).randbytes(size_bytes)
    mutable, words = bytearray(data), array("Q", data)
    with Cache(tmp_path / "c", size="16M") as cache:
        for key, value in {"a": mutable, "b": words, "c": memoryview(data)[::2]}.items():
            cache.set(key, value)
        mutable[:] = b"changed, and resized"
        del words[:]
        assert cache.get_many(["a", "b", "c"]) == {"a": data, "b": data, "c": data[::2]}


def test_a_stream_is_read_ahead_and_scattered_reads_are_not(tmp_path, read_queue):
    value = Random(1).randbytes(12 * MIB + 7)
    with Cache(tmp_path / "c", size="256M", direct=True) as cache:
        cache.set("key", value)
        cache.sync()
        namespace, counters = cache._backend.namespace, cache._backend.namespace.engine.counters
        file = namespace.open(namespace.root, b"key")

        async def bytes_read(offsets, length):
            before = counters.device_bytes_read
            for at in offsets:
                assert await call(file.read, at, length) == value[at : at + length]
            return counters.device_bytes_read - before

        async def main():
            assert await bytes_read([9 * MIB, MIB, 5 * MIB], 4096) < 3.1 * namespace.chunk_bytes
            with depths() as seen:
                assert await bytes_read(range(0, len(value), 48 * KIB), 48 * KIB) < 1.1 * len(value)
            assert max(seen) > 2
            await bytes_read(range(0, 2 * MIB, 64 * KIB), 64 * KIB)
            await call(file.write, 2 * MIB, bytes(MIB))  # Over what has been read ahead.
            assert await call(file.read, 2 * MIB, MIB) == bytes(MIB)

        trio.run(main)
        file.release()
