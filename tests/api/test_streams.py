"""`open`, for values that are too large for memory."""

import codecs
import csv
import ctypes
import gzip
import io
import tracemalloc
import zipfile
from contextlib import ExitStack, closing, suppress

import numpy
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


def test_a_program_may_try_text_before_bytes(cache):
    with cache.open("key", "wb") as file:
        numpy.savetxt(file, [1, 2], fmt="%d")
    assert cache["key"] == b"1\n2\n"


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


class Closing(io.RawIOBase):
    """A wrapper that is written in Python, and is closed by the finalizer of its base class."""

    def __init__(self, file):
        self.file, self.write = file, file.write

    def close(self):
        super().close()
        self.file.close()


WRAPPERS = {
    "text": (io.TextIOWrapper, "new"),
    "buffered": (io.BufferedWriter, b"new"),
    "text on buffered": (lambda file: io.TextIOWrapper(io.BufferedWriter(file)), "new"),
    "codecs": (codecs.getwriter("utf-8"), "new"),
    "python": (Closing, b"new"),
    "closing": (closing, None),
}


@pytest.fixture(params=[*WRAPPERS, "text mode"])
def start_writing(request, cache):
    """Open the key through a wrapper, and write `new`. Return the wrapper, which is still open."""

    def start():
        if request.param == "text mode":
            (wrapper := cache.open("key", "w")).write("new")
            return wrapper
        wrap, data = WRAPPERS[request.param]
        wrapper = wrap(file := cache.open("key", "wb"))
        wrapper.write(data) if data else file.write(b"new")
        return wrapper

    cache["key"] = b"old"
    return start


def close(wrapper):
    getattr(wrapper, "thing", wrapper).close()


def test_a_write_through_a_wrapper_that_ends_in_an_exception_stores_nothing(cache, start_writing):
    def in_with():
        with start_writing():
            raise KeyboardInterrupt

    def in_exit_stack():
        with ExitStack() as stack:
            stack.enter_context(start_writing())
            raise KeyboardInterrupt

    def in_finally():
        wrapper = start_writing()
        try:
            raise KeyboardInterrupt
        finally:
            close(wrapper)

    def before_raising_again():
        wrapper = start_writing()
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt:
            close(wrapper)
            raise

    def by_the_exception_being_handled():
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt:
            with start_writing():
                raise

    ways = in_with, in_exit_stack, in_finally, before_raising_again, by_the_exception_being_handled
    for fail in ways:
        with pytest.raises(KeyboardInterrupt):
            fail()
        assert cache["key"] == b"old", fail.__name__


# Python 3.13 reports that a dropped BufferedWriter, which was closed twice, could not be flushed.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dropped_wrapper_stores_nothing(cache, start_writing):
    with pytest.warns(RuntimeWarning, match="never closed"):
        start_writing()
    assert cache["key"] == b"old"


def test_a_write_that_succeeds_while_an_exception_is_handled_is_stored(cache, start_writing):
    try:
        raise OSError
    except OSError:
        with start_writing():
            pass
    assert cache.pop("key") == b"new"
    with suppress(OSError):
        try:
            raise OSError
        finally:
            close(start_writing())
    assert cache.pop("key") == b"new"
    wrapper = start_writing()
    try:
        raise OSError
    except OSError:
        close(wrapper)
    assert cache.pop("key") == b"new"
    wrapper = start_writing()
    with suppress(OSError):
        try:
            raise OSError
        finally:
            with wrapper:
                pass
    assert cache.pop("key") == b"new"


def test_the_owner_of_a_file_may_close_it_after_its_wrapper_was_dropped(cache):
    with cache.open("key", "wb") as file:
        io.TextIOWrapper(file).write("first,")
        file.write(b"second")
    assert cache["key"] == b"first,second"


@pytest.mark.parametrize("wrap", [gzip.open, zipfile.ZipFile])
def test_an_archive_that_was_cut_short_is_not_stored(cache, wrap):
    with cache.open("key", "wb") as file, suppress(OSError), wrap(file, "w"):
        raise OSError
    assert "key" not in cache
    with cache.open("key", "wb") as file, wrap(file, "w"):
        pass
    assert "key" in cache


def test_text_modes(cache):
    rows = [["é", "two\r\nlines"]] * 30_000
    with cache.open("key", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    with cache.open("key", "rt", newline="") as file:
        assert list(csv.reader(file)) == rows
    for options, stored, read in [
        ({}, b"\xc3\xa9\n", "é\n"),
        ({"encoding": "utf-16"}, "é\n".encode("utf-16"), "é\n"),
        ({"encoding": "ascii", "errors": "replace", "newline": "\r\n"}, b"?\r\n", "?\r\n"),
    ]:
        file = cache.open("key", "wt", **options)
        file.write("é\n")
        file.close()
        with cache.open("key", "r", **options) as file:
            assert (cache["key"], file.read()) == (stored, read)


def test_a_buffer_of_pointers_is_refused(cache):
    class Either(ctypes.Union):
        _fields_ = (("number", ctypes.c_long), ("thing", ctypes.py_object))

    def write(key, value):
        with cache.open(key, "wb") as file:
            file.write(value)

    objects = numpy.array(["alice", "bob"], dtype=object)
    refused = [objects, objects[::-1], memoryview(objects).cast("B"), Either(), (Either * 2)()]
    refused += [numpy.zeros(2, [("a", "i4"), ("b", [("c", "O", 2)])]), ctypes.py_object(1)]
    refused += [(ctypes.py_object * 2)(), ctypes.c_char_p(b"a"), ctypes.pointer(ctypes.c_int())]
    allowed = [numpy.ones(2, [("Oz", "c8"), ("P&X", "U2")]), (ctypes.c_int * 2)(1, 2)]
    for store in (cache.set, cache.add, write, lambda key, value: cache.set_many({key: value})):
        for value in refused:
            with pytest.raises(TypeError, match="holds Python objects or other pointers"):
                store("key", value)
            assert "key" not in cache
        for value in allowed:
            store("key", value)
            assert cache.pop("key") == bytes(memoryview(value))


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
