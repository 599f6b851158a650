import asyncio
import inspect
import os
import sys
from datetime import timedelta
from decimal import Decimal
from functools import partial

import pytest
import trio

from tests.running import wait_until
from tests.tools import run
from zcachefs import UsageError


@pytest.fixture
def calls():
    return []


@pytest.fixture
def shared():
    return False


def test_a_result_is_kept_by_its_arguments(cache, calls):
    @cache.memoize()
    def describe(first, second=2, *rest, **named):
        """Its own words."""
        calls.append(first)
        return None if first is None else repr((first, second, rest, named))

    different = [None, 1, 1.0, True, "1", b"1", (1,), [1], {1}, frozenset({1}), Decimal(1), {1: 1}]
    assert [describe(each) for each in different] == [describe(each) for each in different]
    assert describe(1) == describe(1, 2) == describe(second=2, first=1)
    assert list(map(repr, calls)) == list(map(repr, different))
    assert len({describe(1, 2, 3), describe(1, (2, 3)), describe(1, 2, x=3)}) == 3
    text = "same" * 3
    calls.clear()
    describe([text, text], a=1, b=2)
    describe([text, "".join(text)], b=2, a=1)
    assert len(calls) == 1
    assert (describe.__name__, describe.__doc__) == ("describe", "Its own words.")
    assert list(cache) == []


def test_a_default_need_not_be_picklable(cache):
    @cache.memoize()
    def apply(number, function=lambda each: -each):
        return function(number)

    assert (apply(-2), apply(-2, str)) == (2, "-2")


def test_forgetting(cache, calls):
    def function(number):
        calls.append(number)

    kept = cache.memoize()(function)
    for forget in (partial(kept.cache_delete, number=1), kept.cache_clear, cache.clear):
        kept(1)
        calls.clear()
        forget()
        kept(1), kept(1)
        assert calls == [1]
    brief = cache.memoize(ttl=timedelta(milliseconds=50), name="brief")(function)
    wait_until(lambda: brief(2) or calls.count(2) == 2)


def test_functions_of_one_name_do_not_share_results(cache):
    def scaler(factor):
        @cache.memoize()
        def scale(number):
            return number * factor

        return scale

    memoize = cache.memoize()
    functions = [scaler(2), scaler(3), memoize(lambda n: n + 1), memoize(lambda n: n - 1)]
    functions += [memoize(Decimal(each).__add__) for each in (10, 20)]
    functions += [cache.memoize(name="a/power")(partial(pow, each)) for each in (2, 3)]
    assert [function(5) for function in functions] == [10, 15, 6, 4, 15, 25, 32, 243]

    def without_wraps(function):
        return lambda number: function(number)

    def double(number):
        return 2 * number

    functions = [scaler(Decimal(4)), scaler(Decimal(5))]
    functions += [memoize(without_wraps(each)) for each in (double, abs, lambda n: -n)]
    functions += [memoize(lambda n, m=Decimal(each): n * m) for each in (6, 7)]
    assert [function(5) for function in functions] == [20, 25, 10, 5, -5, 30, 35]


@pytest.mark.parametrize("start", [lambda main: asyncio.run(main()), trio.run])
def test_async(cache, calls, start):
    @cache.memoize(ttl=60)
    async def double(number):
        calls.append(number)
        return 2 * number

    async def main():
        return [await double(number) for number in (1, 2, 1)]

    assert inspect.iscoroutinefunction(double)
    assert (start(main), calls) == ([2, 4, 2], [1, 2])


def test_what_cannot_be_kept(cache, calls, caplog):
    @cache.memoize()
    def make(what):
        calls.append(what)
        return {"lambda": lambda: 0, "large": bytes(20 << 20), "small": 1}[what]

    with pytest.raises(KeyError):
        make("failure")
    with pytest.raises(TypeError, match=r"the arguments of .*make cannot be pickled"):
        make(lambda: 0)
    with pytest.raises(TypeError, match=r"the result of .*make cannot be pickled"):
        make("lambda")
    assert len(make("large")) == 20 << 20
    assert "was not kept" in caplog.text
    with pytest.raises(TypeError, match="generator"):
        cache.memoize()(lambda: (yield))
    with pytest.raises(UsageError, match="name="):
        cache.memoize()(partial(pow, 2))


def test_a_result_that_no_longer_unpickles_is_made_again(cache):
    function, results = cache.memoize(name="f")(abs), cache.directory(".memoized/f")
    function(-1)
    [key] = results
    results[key] = b"cgone\nClass\n."
    assert function(-1) == 1


SCRIPT = """
import dataclasses, multiprocessing, sys, zcachefs
cache = zcachefs.Cache(sys.argv[1], size="16M", shared=True)

@dataclasses.dataclass
class Query:
    words: set

@cache.memoize()
def search(query, weights):
    return cache.incr("calls", default=0)

def ask():
    words = {f"word{number}" for number in range(30)}
    return search(Query(words), {word: 1 for word in words})

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(ask(), pool.apply(ask))
"""


def test_keys_are_the_same_in_every_process_and_run(path, tmp_path):
    (tmp_path / "another").mkdir()
    for name in ("script.py", "another/script.py"):
        (tmp_path / name).write_text(SCRIPT)
    outputs = [
        run(sys.executable, tmp_path / name, path, env=os.environ | {"PYTHONHASHSEED": seed})
        for name, seed in (("script.py", "1"), ("script.py", "2"), ("another/script.py", "1"))
    ]
    assert outputs == ["1 1\n", "1 1\n", "2 2\n"]
