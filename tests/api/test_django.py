import asyncio
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal
from http.client import HTTPConnection

import pytest
from django.core.exceptions import ImproperlyConfigured

import zcachefs
from tests.running import wait_until
from tests.tools import run


@pytest.fixture
def shared():
    return True


@pytest.fixture
def make(cache):
    return lambda **params: zcachefs.DjangoCache(cache.stats()["device"], params)


@pytest.mark.filterwarnings("ignore::django.core.cache.CacheKeyWarning")
def test_values_keys_and_versions(make):
    cache, prefixed = make(), make(KEY_PREFIX="other", VERSION=2)
    keys = ["a b\n", "ü/\ud800", "k" * 251, "k" * 252, "k" * 5000, "k" * 5000 + "!"]
    values = dict(zip(keys, [None, 0, b"", {"a": [1.5]}, "text", bytes(700_000)], strict=True))
    assert cache.set_many(values) == []
    assert cache.get_many([*keys, "absent"]) == values
    assert [cache.get(key, "default") for key in keys] == list(values.values())
    assert all(key in cache and key not in prefixed for key in keys)
    assert (cache.get("absent", 7), cache.get_or_set("made", lambda: 8)) == (7, 8)
    assert (cache.add("made", 9), cache.add("made", 9, version=2)) == (False, True)
    assert cache.incr_version("made", 2) == 3
    assert [cache.get("made", version=each) for each in (1, 2, 3)] == [None, 9, 8]
    assert (cache.delete(keys[0]), cache.delete(keys[0])) == (True, False)
    cache.delete_many(keys)
    assert cache.get_many(keys) == {}


def test_timeouts(make):
    cache = make(TIMEOUT=0)
    lost = ["default", "negative", "many", "touched", "shortened", "brief"]
    cache.set_many(dict.fromkeys([*lost, "kept"], 1), None)
    cache.set("default", 2)
    cache.set("negative", 2, -1)
    cache.set_many({"many": 2}, 0)
    assert (cache.add("added", 1, 0), cache.add("kept", 2, 0)) == (True, False)
    assert (cache.touch("touched"), cache.touch("shortened", 0.001)) == (True, True)
    assert (cache.touch("kept", None), cache.touch("absent", None)) == (True, False)
    cache.set("brief", 2, 0.001)
    wait_until(lambda: "brief" not in cache)
    assert cache.get_many([*lost, "added", "kept"]) == {"kept": 1}


def test_counters(make):
    cache = make()
    with pytest.raises(ValueError, match="not found"):
        cache.incr("n")
    cache.set("n", 1)
    assert cache.decr("n", 3) == -2
    assert (cache.incr("n", 2**70), cache.decr("n", 2**70)) == (2**70 - 2, -2)
    assert cache.incr("n", Decimal("0.5")) == cache.get("n") == Decimal("-1.5")

    async def race():
        await cache.aset("n", 0)
        return await asyncio.gather(*(cache.aincr("n") for _ in range(20)))

    assert sorted(asyncio.run(race())) == list(range(1, 21))


def test_a_value_that_is_too_large_leaves_a_miss(make):
    cache, huge = make(), bytes(20 << 20)
    cache.set_many({"one": 1, "two": 2})
    cache.set("one", huge)
    assert cache.set_many({"two": huge, "three": 3}) == ["two"]
    assert not cache.add("four", huge)
    assert cache.get_many(["one", "two", "three", "four"]) == {"three": 3}


def test_clear_keeps_to_its_directory(make, cache):
    ours, other = make(), make(OPTIONS={"DIRECTORY": "other", "MAX_ENTRIES": 1})
    cache["key"] = b"1"
    ours.set("key", 2)
    other.set("key", 3)
    ours.clear()
    assert [each.get("key") for each in (cache, ours, other)] == [b"1", None, 3]
    with pytest.raises(ImproperlyConfigured, match="no option 'sise'"):
        make(OPTIONS={"sise": "1G"})


def test_django_is_no_dependency():
    script = "import sys; from zcachefs import *; assert 'django' not in sys.modules"
    run(sys.executable, "-c", script)


SITE = """
import os
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path
from django.views.decorators.cache import cache_page

entry = {"BACKEND": "zcachefs.DjangoCache", "LOCATION": "cache.img", "OPTIONS": {"size": "16M"}}
settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], CACHES={"default": entry})
application = get_wsgi_application()
from django.core.cache import cache
cache.add("hits", 0, None)

def count(request):
    return HttpResponse(f"{cache.incr('hits')} {os.getpid()}")

urlpatterns = [path("count", count), path("page", cache_page(600)(count))]
"""


def test_under_gunicorn_with_four_workers(path, tmp_path):
    (tmp_path / "website.py").write_text(SITE)

    def fetch(url):
        with closing(HTTPConnection(*listener.getsockname())) as connection:
            connection.request("GET", url)
            return tuple(map(int, connection.getresponse().read().split()))

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(8) as pool:
        flags = ["--workers=4", "--preload", f"--bind=fd://{listener.fileno()}", "website"]
        gunicorn = subprocess.Popen(
            [sys.executable, "-m", "gunicorn", *flags], cwd=tmp_path, pass_fds=[listener.fileno()]
        )
        try:
            answers = []

            def all_have_answered():
                answers.extend(pool.map(fetch, ["/count"] * 100))
                return len({pid for _, pid in answers}) == 4

            wait_until(all_have_answered)
            assert sorted(hits for hits, _ in answers) == list(range(1, len(answers) + 1))
            page = fetch("/page")
            os.kill(page[1], signal.SIGKILL)
            wait_until(lambda: not os.path.exists(f"/proc/{page[1]}"))
            assert set(pool.map(fetch, ["/page"] * 50)) == {page}
        finally:
            gunicorn.terminate()
            assert gunicorn.wait() == 0
    with zcachefs.Cache(path) as cache:
        assert b":1:hits" in list(cache.directory("django"))
