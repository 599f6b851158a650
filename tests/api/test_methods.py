"""Each method, on a cache of the process's own and on a shared one."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tests.rig import value_of
from tests.running import wait_until
from zcachefs import Cache, UsageError
from zcachefs.policies.registry import built_in_names

SIZES = [0, 30, 5000, 40_000, 700_000]
every_policy = pytest.mark.parametrize("policy", built_in_names())


@every_policy
def test_as_a_mapping(cache):
    for keys in (cache, cache.directory("a/b")):
        assert keys
        assert (len(keys), list(keys)) == (0, [])
        for size in SIZES:
            keys["key"] = value = value_of(size, size)
            assert "key" in keys
            assert keys[b"key"] == keys.get("key", "default") == value
            assert keys.get_many(["absent", "key"]) == {"key": value}
            del keys["key"]
            assert "key" not in keys
            assert keys.get("key", default="default") == "default"
        with pytest.raises(KeyError, match="key"):
            keys["key"]
        with pytest.raises(KeyError, match="key"):
            del keys["key"]


@every_policy
def test_add_and_pop(cache):
    for size in SIZES:
        assert cache.add("key", value := value_of(size, size)) is True
        assert cache.add("key", bytes(size)) is False
        assert cache.pop("key", "default") == value
        assert (cache.pop("key"), cache.pop("key", "default")) == (None, "default")


@every_policy
def test_incr(cache):
    with pytest.raises(KeyError):
        cache.incr("n")
    assert cache.incr("n", 5, default=10) == 15
    assert (cache.incr("n"), cache.incr("n", -6), cache["n"]) == (16, 10, b"10")
    assert cache.incr("n", -11) == 0
    cache["n"] = b"%d\n" % (2**64 - 1)
    assert cache.incr("n", 3) == 2
    for text in (b"", b"ten", b"-1", b"1.5", b"%d" % 2**64, b"1" * 700_000):
        cache["n"] = text
        with pytest.raises(UsageError, match="no decimal number"):
            cache.incr("n")
        assert cache["n"] == text


def test_each_way_to_give_a_ttl(cache):
    brief, large = timedelta(milliseconds=1), value_of("large", 700_000)
    cache.set_many({"kept": b"1", "touched": b"1", "large, touched": large}, "1h")
    cache.set_many({"many": b"1", "many, large": large}, ttl=brief)
    assert cache.touch("touched", brief)
    assert cache.touch("large, touched", 0.001)
    assert not cache.touch("absent", brief)
    cache.add("added", b"1", brief)
    cache.add("added, large", large, brief)
    cache.set("set", b"1", brief)
    with cache.open("streamed", "wb", "1ms") as file:
        file.write(large)
    wait_until(lambda: "streamed" not in cache)
    assert list(cache) == [b"kept"]
    assert cache.add("added", b"2")


@every_policy
def test_stats_count_each_lookup_once(cache):
    cache.set_many({"small": b"1", "large": bytes(700_000)})
    before = cache.stats()
    cache.get_many(["small", "large", "absent"])
    assert cache.get("large")
    assert cache.pop("small")
    assert "absent" not in cache
    after = cache.stats()
    assert (after["hits"] - before["hits"], after["misses"] - before["misses"]) == (4, 1)
    assert json.loads(json.dumps(after)) == after


def test_touch_does_not_write_a_large_value_again(cache):
    cache["large"] = bytes(2_000_000)
    cache.sync()
    before = cache.stats()["device_bytes_written"]
    cache.touch("large", 100)
    cache.sync()
    assert cache.stats()["device_bytes_written"] - before < 100_000


@every_policy
def test_keys_and_clear(cache):
    odd = [b"", b".", b"a/b", b"\0\xff", b"k" * 255, b"inner"]
    values = {b"%d" % number: value_of(number, 400) for number in range(1300)}
    values |= {name: value_of(name, size) for name, size in zip(odd, [*SIZES, 9], strict=True)}
    inner, deeper, other = map(cache.directory, ("inner", "inner/deeper", "other"))
    cache.set_many(values)
    for each in (inner, deeper, other):
        each.set_many([("key", b"value"), ("gone", b"value")])
        each.delete("gone")
    assert sorted(cache.keys()) == sorted(values)
    assert cache.get_many(values) == values
    inner.clear()
    assert [list(each) for each in (inner, deeper, other)] == [[], [], [b"key"]]
    assert len(cache) == len(values)
    cache.clear()
    assert (list(cache), cache.get_many(values), other.get("key")) == ([], {}, None)
    deeper["key"] = b"again"
    assert deeper["key"] == b"again"


@pytest.fixture
def eager_threads():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def test_threads_race(cache, eager_threads):
    cache.set_many({f"job{number}": b"%d" % number for number in range(150)})

    def work(_):
        return [
            (cache.incr("n", default=0), cache.add(f"lock{each}", b""), cache.pop(f"job{each}"))
            for each in range(150)
        ]

    with ThreadPoolExecutor(4) as pool:
        counts, won, jobs = zip(*sum(pool.map(work, range(4)), []), strict=True)  # noqa: RUF017
    assert sorted(counts) == list(range(1, 601))
    assert sum(won) == 150
    assert sorted(map(int, filter(None, jobs))) == list(range(150))


BAD_CALLS = {
    UsageError: [
        lambda cache: cache.set("k" * 256, b""),
        lambda cache: "\ud800" in cache,
        lambda cache: cache.set("key", bytes(20 << 20)),
        lambda cache: cache.add("new", bytes(20 << 20)),
        lambda cache: cache.set_many({"key": b"lost", "new": bytes(20 << 20)}),
        lambda cache: cache.set("key", b"", ttl=-1),
        lambda cache: cache.touch("key", timedelta(0)),
        lambda cache: cache.touch("key", "soon"),
        lambda cache: cache.incr("new", 2**64, default=0),
        lambda cache: cache.incr("new", default=-1),
        lambda cache: cache.open("key", "a"),
        lambda cache: cache.open("key", "wb", encoding="utf-8"),
        lambda cache: cache.open("key", "w", encoding="no such"),
        lambda cache: cache.open("key", "w", encoding="hex"),
        lambda cache: cache.open("key", "w", errors="no such"),
        lambda cache: cache.open("key", "w", newline="?"),
        lambda cache: cache.open("key", "rb", ttl=1),
        lambda cache: cache.memoize(ttl=-1),
        lambda cache: cache.directory("../x"),
        lambda cache: cache.directory("\ud800"),
        lambda cache: Cache("a\0b"),
        lambda cache: Cache("/nowhere/c.img", admission=None),
    ],
    TypeError: [
        lambda cache: cache.set("key", "text"),
        lambda cache: cache.add("new", None),
        lambda cache: cache.set_many({"key": b"lost", "new": 1}),
        lambda cache: cache.set_many(["key"]),
        lambda cache: cache.get(None),
        lambda cache: cache[1],
        lambda cache: cache.get_many("key"),
        lambda cache: cache.incr("new", 1.5, default=0),
        lambda cache: cache.memoize(len),
        lambda cache: cache.memoize(name=5),
        lambda cache: cache.memoize(version=[1]),
        lambda cache: Cache("/nowhere/c.img", options=5),
    ],
}


def test_bad_input_loses_nothing(cache):
    cache["key"] = b"kept"
    for error, calls in BAD_CALLS.items():
        for call in calls:
            with pytest.raises(error):
                call(cache)
            assert cache.get_many(["key", "new"]) == {"key": b"kept"}
