"""Promise 2: Ctrl-C, or any signal handler that raises, at any point leaves a cache that works."""

import gc
import os
import signal
import subprocess
import sys
import warnings
from contextlib import suppress
from random import Random

import pytest

from tests.interrupting import Interrupter
from tests.rig import REGION, VARIANTS, value_of
from zcachefs import Cache
from zcachefs.policies.registry import built_in_names

SIZES = [20, 300, 1900, 5000, 50_000]
NAMES = [b"key%d" % number for number in range(40)]

# Python cannot raise out of a finalizer, and says so.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


def opened(path, variant, **more):
    made = {"size": "16M", "policy": variant.policy, "options": variant.options}
    return Cache(path, ram="1M", sync_interval=0, **made, **more)


def fill(cache):
    for number in range(9000):
        cache.set(b"fill%d" % number, bytes(1500 if number % 4 else 4000))
        cache.get(b"fill%d" % number)


@pytest.mark.sampled
def test_an_interrupt_at_every_point_leaves_the_latest_or_a_miss(tmp_path, variant):
    cache, interrupter, random = opened(tmp_path / "c.img", variant), Interrupter(), Random(1)
    fill(cache)
    latest = dict.fromkeys(NAMES)
    for serial in range(60):
        name, size = random.choice(NAMES), random.choice(SIZES)
        value = value_of(serial, size)
        for _ in interrupter.everywhere(cache.set, name, value, random.choice([None, 1e6])):
            assert cache.get(name) in (None, latest[name], value)
        latest[name] = value
        if serial % 3 == 0:
            name = random.choice(NAMES)
            for _ in interrupter.everywhere(cache.delete, name):
                assert cache.get(name) in (None, latest[name])
            latest[name] = None
        if serial % 10 == 0:
            list(interrupter.everywhere(cache.get_many, random.sample(NAMES, 3)))
            list(interrupter.everywhere(cache.sync))
            for number in range(300):
                cache.set(b"more%d.%d" % (serial, number), bytes(1000))
    found = cache.get_many(NAMES)
    assert found
    assert found.items() <= latest.items()
    assert interrupter.raised > 300

    cache.sync()
    crashed = tmp_path / "crashed.img"
    crashed.write_bytes((tmp_path / "c.img").read_bytes())
    list(interrupter.everywhere(cache.close))
    with Cache(crashed) as survivor, Cache(tmp_path / "c.img") as cache:
        assert survivor.get_many(NAMES).items() <= latest.items()
        assert cache.get_many(NAMES) == found


@pytest.mark.parametrize(
    ("variant", "rules"),
    [
        *((each, {}) for each in VARIANTS),
        (REGION, {"admission": "random:0.9", "write_budget": "1G/s"}),
    ],
    ids=str,
)
def test_no_python_runs_on_the_caller_s_thread_while_it_changes_the_cache(tmp_path, variant, rules):
    """That is what makes a change safe from every signal handler, even one that uses the cache."""
    with opened(tmp_path / "c.img", variant, **rules) as cache:
        mutex, lock = cache._backend.namespace.mutex, cache._backend.namespace.engine.lock
        offenders, random = set(), Random(1)

        def profile(frame, event, argument):
            if event == "call" and (mutex.is_mine or lock.is_mine):
                offenders.add(frame.f_code.co_qualname)

        gc.disable()  # Its callbacks run anywhere, and cannot raise.
        sys.setprofile(profile)
        try:
            for _ in range(12_000):
                name = b"key%d" % (6000 * random.random() ** 2)
                cache.get(name)
                if random.random() < 0.1:
                    cache.delete(name)
                else:
                    size = random.choice([*SIZES[:4] * 10, SIZES[4]])
                    cache.set(name, bytes(size), random.choice([None, None, 0.01, 100]))
            cache.directory("a").set("key", b"value")
            cache.set_many({"n": b"1", "brief": b"1"}, 0.001)
            for name in ("n", "brief", "absent"):
                cache.add(name, b"1"), cache.touch(name), cache.incr(name, default=0)
                cache.pop(name, name in cache)
            with cache.open("large", "wb") as file:
                file.write(bytes(400_000))
            with suppress(KeyError), cache.open("large") as file:
                file.read()
            cache.directory("a").clear()
            cache.sync()
            resets = cache.stats()["zone_resets"]
        finally:
            sys.setprofile(None)
            gc.enable()
    assert offenders == set()
    assert resets > 0


def test_an_interrupt_at_every_point_of_a_stream_pins_nothing_and_tears_nothing(tmp_path):
    old, new = value_of("old", 600_000), value_of("new", 600_000)

    def write():
        with cache.open("key", "wb") as file:
            file.write(new)

    def read():
        with cache.open("key") as file:
            assert file.read() == new

    with opened(tmp_path / "c.img", REGION) as cache, warnings.catch_warnings(action="ignore"):
        cache["key"] = old
        for _ in Interrupter().everywhere(write):
            assert cache["key"] in (old, new)
        assert len(list(Interrupter().everywhere(read))) > 10
        del cache["key"]
        gc.collect()
        assert cache.stats()["live_bytes"] == 0


STORM = """
import signal, sys, zcachefs
cache = zcachefs.Cache(sys.argv[1], size="16M", policy=sys.argv[2], ram="1M", direct=True)
armed, interrupts, serial = False, 0, 0

def handler(*_):
    global armed
    if armed:
        armed = False
        cache.set("from the handler", b"%d" % interrupts)
        raise KeyboardInterrupt

signal.signal(signal.SIGALRM, handler)
signal.setitimer(signal.ITIMER_REAL, 0.0007, 0.0007)
while interrupts < 200:
    try:
        armed = True
        while True:
            serial += 1
            cache.set(b"%d" % (serial % 5000), bytes([30, 900, 5000, 40_000][serial % 4]))
            cache.get_many([b"%d" % (serial * n % 5000) for n in range(serial % 4)])
            cache.delete(b"%d" % (serial * 7 % 5000))
            serial % 50 or cache.sync()
    except KeyboardInterrupt:
        interrupts += 1
signal.setitimer(signal.ITIMER_REAL, 0)
cache.set("last", b"value")
"""


@pytest.mark.parametrize("policy", built_in_names())
def test_a_storm_of_real_signals(tmp_path, policy):
    path = tmp_path / "c.img"
    subprocess.run([sys.executable, "-c", STORM, path, policy], check=True, timeout=120)
    with Cache(path) as cache:
        assert cache.get_many(["last", "from the handler"]) == {
            "last": b"value",
            "from the handler": b"199",
        }


def test_an_interrupted_opening_does_not_keep_the_path(tmp_path, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    path, interrupter = tmp_path / "c.img", Interrupter()
    Cache(path, size="16M").close()
    for _ in interrupter.everywhere(Cache, path):
        Cache(path).close()
    assert interrupter.raised > 10

    def interrupt(*_):
        os.kill(os.getpid(), signal.SIGINT)

    class Late(dict):
        """Read in the midst of the opening."""

        def items(self):
            interrupt()
            return super().items()

    with pytest.raises(KeyboardInterrupt):
        Cache(path, options=Late(vop=1.0)).close()
    Cache(path).close()
