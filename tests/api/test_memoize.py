import asyncio
import cmath
import inspect
import math
import sqlite3
import threading
from collections import Counter, OrderedDict, defaultdict
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from functools import partial
from types import SimpleNamespace

import numpy
import pytest
import trio

from tests.running import wait_until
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
    describe([text, "".join(text)], a=1, b=2)
    assert len(calls) == 1
    assert describe(1, a=1, b=2) != describe(1, b=2, a=1)
    assert describe({"a": 1, "b": 2}) != describe({"b": 2, "a": 1})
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
        make(threading.Lock())
    assert make("lambda")() == make("lambda")() == 0
    assert caplog.text.count("make was not kept, since it cannot be pickled") == 1
    assert len(make("large")) == 20 << 20
    assert "was not kept: " in caplog.text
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


def test_a_result_may_be_of_a_local_class(cache, calls):
    @dataclass
    class Point:
        x: int

    @cache.memoize()
    def make(x):
        calls.append(x)
        return [Point(x)]

    assert (make(1), make(1), calls) == ([Point(1)], [Point(1)], [1])


def test_arguments_that_differ_never_share_a_result(cache, calls):
    def values():
        cycle, other = [1], [1, [1]]
        cycle.append(cycle)
        other[1].append(other)
        square = numpy.arange(4).reshape(2, 2)
        return [
            *(0.0, -0.0, {1}, {1.0}, {1, "1"}, cycle, other, bytearray(b"1"), range(2)),
            *(square, square.T, square.ravel(), square.astype(float), square.astype(object)),
            *(square[:, 0], square.astype("M8[s]"), square.astype("M8[D]"), numpy.array(0)),
            *(numpy.ma.array([1], mask=mask) for mask in (0, 1)),
            *(OrderedDict(a=1), defaultdict(int, a=1), defaultdict(str, a=1), Counter(a=1)),
            *(lambda: 1, lambda: 2, partial(abs, 1), partial(abs, 2), "a".upper, "b".upper),
            *(math.sqrt, cmath.sqrt, math, int, SimpleNamespace(a=1), SimpleNamespace(b=1)),
        ]

    @cache.memoize()
    def number_of(value):
        calls.append(None)
        return len(calls)

    expected = list(range(1, len(values()) + 1))
    assert list(map(number_of, values())) == list(map(number_of, values())) == expected


def test_a_graph_of_objects_is_digested_in_linear_time(cache):
    nodes = [SimpleNamespace(number=number) for number in range(40)]
    for node in nodes:
        node.neighbours = list(nodes)
    last = cache.memoize()(lambda node: node.neighbours[-1].number)
    assert last(nodes[0]) == 39
    nodes[-1].number = 0
    assert last(nodes[0]) == 0


def test_a_method_depends_on_its_instance(cache, calls):
    class Account:
        def __init__(self, balance):
            self.balance = balance

        @cache.memoize()
        def plus(self, amount):
            calls.append(amount)
            return self.balance + amount

    assert [Account(balance).plus(1) for balance in (1, 2, 1)] == [2, 3, 2]
    assert calls == [1, 1]
    assert Account.plus.cache_delete(Account(1), 1)


def test_a_capture_with_no_digest_is_known_by_identity_and_warns_once(cache, calls, caplog):
    def reading(connection):
        @cache.memoize()
        def read():
            calls.append(None)
            return connection.execute("PRAGMA user_version").fetchone()[0]

        return read

    with closing(sqlite3.connect("")) as first, closing(sqlite3.connect("")) as second:
        second.execute("PRAGMA user_version = 7")
        functions = [reading(first), reading(second), reading(first)]
        assert [function() for function in functions * 2] == [0, 7, 0] * 2
    assert len(calls) == 2
    [warning] = caplog.messages
    assert "this run of this process only: connection in " in warning
    assert "holds a sqlite3.Connection" in warning


def test_a_cell_may_be_filled_or_rebound_after_decoration(cache):
    @cache.memoize()
    def scale(number):
        return number * factor

    for factor in (2, 3, 3.0):
        assert repr(scale(1)) == repr(factor)


def test_a_captured_counter_counts_as_it_was_when_decorated(cache):
    def counting_from(count):
        @cache.memoize()
        def following(_):
            nonlocal count
            count += 1
            return count

        return following

    low, high = counting_from(0), counting_from(10)
    assert [low("a"), high("a"), low("b"), low("a"), high("a")] == [1, 11, 2, 1, 11]


def test_two_functions_may_count_in_one_captured_object(cache):
    counter = iter(range(10))
    first = cache.memoize(name="first")(lambda: next(counter))
    second = cache.memoize(name="second")(lambda: next(counter))
    assert [first(), second(), first(), second()] == [0, 1, 0, 1]


def test_a_change_by_another_task_during_a_call_counts(cache):
    settings = {"factor": 2}

    @cache.memoize()
    async def scale(number):
        await started.send(None)
        await resumed.receive()
        return number * settings["factor"]

    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(scale, 1)
            await starts.receive()
            settings["factor"] = 3
            await resume.send(None)
        for _ in range(2):
            resume.send_nowait(None)
        results = [await scale(1)]
        settings["factor"] = 2
        return [*results, await scale(1)]

    started, starts = trio.open_memory_channel(9)
    resume, resumed = trio.open_memory_channel(9)
    assert trio.run(main) == [3, 2]
