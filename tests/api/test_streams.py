"""`open`, for values that are too large for memory."""

import gzip
import io
import tracemalloc

import pytest

from tests.rig import value_of
from zcachefs import Cache, ClosedError, UsageError
from zcachefs.policies.registry import built_in_names
from zcachefs.text.units import MIB

OLD, NEW = value_of("old", 3 * MIB + 5), value_of("new", MIB)


@pytest.mark.parametrize("policy", built_in_names())
def test_written_and_read_in_pieces(cache):
    for size in (0, 100, 16_384, 16_385, 262_144, 1_000_001):
        value = value_of(size, size)
        with cache.open("key", "wb") as file:
            assert sum(file.write(value[at : at + 70_000]) for at in range(0, size, 70_000)) == size
        assert cache["key"] == value
        with cache.open("key", "rb") as file:
            assert file.read(7) + file.read() == value
            assert file.seek(-size // 2, io.SEEK_END) == file.tell() == size // 2
            assert file.read(300_000) == value[size // 2 :][:300_000]
    with pytest.raises(KeyError):
        cache.open("absent")


def test_under_other_file_objects(cache):
    with cache.open("key", "wb") as file, gzip.open(file, "wt") as text:
        text.writelines(f"{number}\n" for number in range(30_000))
    with cache.open("key") as file, gzip.open(file, "rt") as text:
        assert list(map(int, text)) == list(range(30_000))


def test_a_value_is_stored_whole_or_not_at_all(cache):
    cache["key"] = b"kept"
    live_bytes = cache.stats()["live_bytes"]
    with pytest.raises(ZeroDivisionError), cache.open("key", "wb") as file:
        file.write(OLD[: file.write(OLD) // (cache["key"] != b"kept")])
    with cache.open("key", "wb") as file, pytest.raises(UsageError, match="too large"):
        file.write(bytes(20 * MIB))
    with pytest.raises(ClosedError):
        file.write(b"more")
    with pytest.warns(RuntimeWarning, match="never closed"):
        cache.open("key", "wb").write(OLD)
    assert (cache["key"], cache.stats()["live_bytes"]) == (b"kept", live_bytes)


@pytest.mark.parametrize("change", ["overwrite", "clear", "evict"])
def test_a_reader_keeps_the_value_that_it_opened(cache, change):
    cache["key"] = OLD
    with cache.open("key") as file:
        cache.open("key").close()
        if change == "overwrite":
            cache["key"] = NEW
        for number in range(50 * (change == "evict")):
            cache[b"%d" % number] = NEW
        if change != "overwrite":
            cache.clear()
        assert file.read() == OLD
    assert cache.stats()["live_bytes"] < len(cache.get("key", b"")) + 100_000


def test_a_value_outlives_its_readers_however_many(open_caches):
    cache = open_caches("region", False)
    cache["key"] = OLD
    first, *others = (cache.open("key") for _ in range(200))
    cache.touch("key", 1000)
    for file in others:
        file.close()
    with first:
        assert cache["key"] == OLD
        del cache["key"]
        assert first.read() == OLD


def test_a_touched_value_outlives_its_reader(cache):
    cache["key"] = OLD
    with cache.open("key"):
        cache.touch("key", 1000)
    assert cache["key"] == OLD


def test_memory_does_not_grow_with_the_value(path):
    with Cache(path, size="128M", ram="4M") as cache:
        tracemalloc.start()
        try:
            with cache.open("key", "wb") as file:
                file.writelines(NEW for _ in range(48))
            with cache.open("key") as file:
                assert sum(each == NEW for each in iter(lambda: file.read(MIB), b"")) == 48
            assert tracemalloc.get_traced_memory()[1] < 12 * MIB
        finally:
            tracemalloc.stop()


def test_a_refused_value_costs_no_flash_and_takes_the_old_one_along(path):
    with Cache(path, size="16M") as cache:
        cache["key"] = b"old"
    with Cache(path, admission="second-chance") as cache:
        with cache.open("key", "wb") as file:
            file.write(OLD)
        cache.sync()
        assert "key" not in cache
        assert cache.stats()["device_bytes_written"] < MIB
