"""What has expired stays so, and a clock that was wrong leaves no lasting mark."""

import os
import sys
import time

import pytest

from tests.tools import need_root, run
from zcachefs import Cache
from zcachefs.cache.keyspace import Item
from zcachefs.memcached.items import Items
from zcachefs.zstorage.sequence import Sequence

YEARS = 80 * 365 * 86400


def end(rig, how):
    if how == "crash":
        rig.cache.sync()
    if how:
        getattr(rig, how)()


def mtime(rig, name):
    return rig.cache.stat(rig.cache.root, name).attributes.mtime_ns // 10**9


@pytest.mark.parametrize("ending", [None, "restart", "crash"])
def test_an_expired_value_stays_expired_when_the_clock_steps_back(rig, ending):
    for name, size in ((b"small", 10), (b"large", 5000), (b"file", 50_000)):
        rig.set(name, bytes(size), ttl_seconds=10)
    rig.set(b"lasts", bytes(5000), ttl_seconds=100)
    rig.restart()
    rig.now += 20
    assert rig.get(b"lasts")
    rig.now -= 3600
    end(rig, ending)
    assert rig.names() == [b"lasts"]
    rig.now += 80
    assert rig.names() == []


@pytest.mark.parametrize("ending", [None, "restart", "crash"])
def test_a_write_with_the_clock_years_ahead_leaves_later_times_right(make_rig, ending):
    rig = make_rig()
    rig.set(b"before", b"v")
    first = rig.now
    rig.now += YEARS
    rig.set(b"ahead", b"v")
    end(rig, ending)
    rig.now = first + 50
    rig.set(b"after", b"v", ttl_seconds=10)
    rig.write_file(b"file", b"v")
    end(rig, ending)
    times = [mtime(rig, name) - first for name in (b"before", b"ahead", b"after", b"file")]
    assert times == pytest.approx([0, YEARS, 50, 50], abs=2)
    rig.now += 9
    assert rig.get(b"after")
    rig.now += 1
    assert rig.get(b"after") is None


def test_memcached_s_unix_times_are_by_the_wall_clock(make_rig):
    rig = make_rig()
    items = Items(rig.cache)
    for step in (YEARS, -YEARS):
        rig.now += step
        rig.cache.now_ms()
    items.write(b"key", Item(b"v", items.expiry(int(rig.now) + 10), b""))
    rig.now += 9
    assert rig.get(b"key")
    rig.now += 1
    assert rig.get(b"key") is None


@pytest.mark.parametrize("while_closed", [False, True])
def test_the_system_s_clock_steps_back_while_nobody_looks(tmp_path, monkeypatch, while_closed):
    true_time, shift = time.time, 0
    monkeypatch.setattr(time, "time", lambda: true_time() + shift)
    cache = Cache(tmp_path / "c.img", size="16M", sync_interval=0)
    cache.set("brief", b"v", ttl=0.3)
    cache.set("lasts", b"v", ttl=30)
    if while_closed:
        cache.close()
    shift = -60
    time.sleep(0.3)  # The least that the TTL takes; longer does no harm.
    with Cache(tmp_path / "c.img") if while_closed else cache as cache:
        assert cache.get_many(["brief", "lasts"]) == {"lasts": b"v"}


def test_numbers_grow_and_stay_in_range_however_the_clock_jumps():
    now = 1.8e9
    sequence, numbers = Sequence(lambda: now), []
    for step in range(1000):
        now = 1.8e9 + (YEARS + step) * (step % 2)
        numbers.append(sequence.take())
        assert sequence.time_ns(numbers[-1]) // 10**9 == now
    assert numbers == sorted(set(numbers))
    assert numbers[-1] < 2**40
    assert len(sequence.state()) <= 256


def keys_after_a_reboot(path, behind_seconds, statement=""):
    """A process with another boot id, whose clock is so far behind, lists the cache's keys."""
    need_root()
    (boot_id := path.with_name("boot_id")).write_text(f"{os.urandom(16).hex()}\n")
    script = f"""if True:
        import time
        true_time = time.time
        time.time = lambda: true_time() - {behind_seconds}
        import zcachefs
        with zcachefs.Cache({str(path)!r}) as cache:
            {statement}
            print(*sorted(key.decode() for key in cache if key in cache))
    """
    binding = 'mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@"'
    return run("unshare", "-m", "sh", "-c", binding, boot_id, sys.executable, "-c", script).split()


@pytest.mark.parametrize("policy", ["region", "setgroup"])
def test_a_reboot_with_the_clock_behind_ends_every_ttl(tmp_path, policy):
    """Nothing tells how long the machine was off, so any of them may have run out."""
    with Cache(path := tmp_path / "c.img", size="16M", policy=policy) as cache:
        cache.set_many({"small": b"v", "large": bytes(300_000)}, ttl="1h")
        cache["lasting"] = b"v"
    assert keys_after_a_reboot(path, 0) == ["large", "lasting", "small"]
    assert keys_after_a_reboot(path, 600, "cache.set('new', b'v', '1h')") == ["lasting", "new"]
    assert keys_after_a_reboot(path, 0) == ["lasting", "new"]
