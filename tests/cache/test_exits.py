"""Promise 2: a program that ends normally, or lets go of its cache, makes a clean stop."""

import gc
import subprocess
import sys

import pytest

from zcachefs import Cache, InUseError

PROGRAM = """
import multiprocessing, sys, threading, zcachefs

def work(path):
    global cache
    cache = zcachefs.Cache(path)
    cache.set("price", b"new")
    cache.delete("token")

    def finish():
        threading.main_thread().join()
        cache.set("result", b"computed")

    threading.Thread(target=finish).start()

if __name__ == "__main__":
    worker = multiprocessing.get_context(sys.argv[2]).Process(target=work, args=sys.argv[1:2])
    worker.start()
    worker.join()
    sys.exit(worker.exitcode)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.img"


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_a_worker_that_returns_loses_nothing_nor_do_its_threads(path, tmp_path, method):
    with Cache(path, size="16M", policy="setgroup") as cache:
        cache.set("price", b"old")
        cache.set("token", b"old")
    (tmp_path / "program.py").write_text(PROGRAM)
    subprocess.run([sys.executable, tmp_path / "program.py", path, method], check=True)
    with Cache(path) as cache:
        found = cache.get_many(["price", "token", "result"])
    assert found == {"price": b"new", "result": b"computed"}


def test_a_cache_that_nothing_refers_to_stops_at_once(path, variant):
    Cache(path, size="16M", policy=variant.policy, options=variant.options).set("key", b"value")
    script = f"import zcachefs; assert zcachefs.Cache({str(path)!r}).get('key') == b'value'"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_directory_keeps_its_cache_open(path):
    directory = Cache(path, size="16M").directory("a")
    directory.set("key", b"value")
    with pytest.raises(InUseError):
        Cache(path)
    del directory
    assert Cache(path).directory("a").get("key") == b"value"


def test_a_cache_in_a_dead_cycle_does_not_keep_another_out(path):
    gc.disable()
    try:
        cycle = [Cache(path, size="16M", policy="filter")]
        cycle.append(cycle)
        cycle[0].set("key", b"value")
        del cycle
        assert Cache(path).get("key") == b"value"
    finally:
        gc.enable()


def test_a_closed_cache_leaves_no_thread(path):
    script = f"""if True:
        import os, time, zcachefs
        with zcachefs.Cache({str(path)!r}, size="16M", direct=True) as cache:
            for key in "abc":
                cache.set(key, bytes(5000))
            cache.sync()
            cache.get_many(["a", "b", "c"])
        while len(os.listdir("/proc/self/task")) > 1:
            time.sleep(0.01)
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


def test_a_worker_that_a_pool_starts_in_another_s_place_loses_nothing(path):
    script = f"""if True:
        import multiprocessing, os, threading, zcachefs

        def work(number):
            global cache
            cache = zcachefs.Cache({str(path)!r}, size="16M", policy="setgroup")
            [watcher] = (each for each in threading.enumerate() if each.name == "zcachefs")
            watcher.join(0.1)
            cache.set(str(number), b"value")

        pool = multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1)
        pool.map(work, range(2), chunksize=1)
        pool.close()
        pool.join()
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
    assert len(Cache(path).get_many(["0", "1"])) == 2
