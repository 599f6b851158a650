import os
import subprocess
import sys

import pytest

from zcachefs import Cache, ClosedError, FormatError, InUseError, UsageError
from zcachefs.text.units import GIB, parse_duration, parse_size
from zcachefs.zstorage import superblock


def test_the_design_s_example(path, variant):
    made = {"size": "32M", "policy": variant.policy, "options": variant.options}
    with Cache(path, ram="4M", **made) as cache:
        cache.set(b"key", b"value", ttl=60)
        cache.set("é", bytearray(b"x") * 500_000)
        cache.directory("a/b").set("key", b"other")
        assert cache.get_many(["key", b"key", "none"]) == {"key": b"value", b"key": b"value"}
        assert (cache.delete("key"), cache.delete("key")) == (True, False)
        cache.sync()
    with Cache(path, direct=True) as cache:
        assert cache.stats()["policy"] == variant.policy
        assert cache.get_many(["key", "é", "none"]) == {"é": b"x" * 500_000}
        assert cache.directory("a").directory("b").get("key") == b"other"


def test_one_owner_and_no_use_after_close(path):
    with Cache(path, size="16M") as cache, pytest.raises(InUseError, match=str(os.getpid())):
        Cache(path)
    for call in (lambda: cache.get("k"), lambda: cache.set("k", b""), cache.sync, cache.stats):
        with pytest.raises(ClosedError, match="is closed"):
            call()


def test_a_child_cannot_use_its_parent_s_cache_and_exit_closes_it(path):
    script = f"""if True:
        import os, zcachefs
        cache = zcachefs.Cache({str(path)!r}, size="16M", policy="setgroup")
        cache.set("key", b"parent")
        if not os.fork():
            cache.set("key", b"child")
        os.wait()
    """
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "belongs to the parent process; open it with shared=True" in result.stderr
    with Cache(path) as cache:
        assert cache.get("key") == b"parent"


def test_contradictions_and_a_newer_format_are_refused_untouched(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(superblock, "FORMAT_VERSION", superblock.FORMAT_VERSION + 1)
        Cache(path, size="16M").close()
        before = path.read_bytes()
        for given in ({"size": "1G"}, {"policy": "setgroup"}, {"options": {"vop": 0.5}}):
            with pytest.raises(UsageError, match="was formatted with"):
                Cache(path, **given)
    with pytest.raises(FormatError, match=f"format version {superblock.FORMAT_VERSION + 1}"):
        Cache(path)
    assert path.read_bytes() == before


def test_sizes_and_durations_as_people_write_them():
    assert {parse_size(text) for text in ("4G", "4g", "4GiB", "4 GB", " 4096m ")} == {4 * GIB}
    assert parse_size("1.5G") == 1.5 * GIB
    assert [parse_duration(text) for text in ("90", "1.5m", "90000ms")] == [90] * 3
    for text in ("", "G", "-1G", "4GG", "1,5G"):
        with pytest.raises(UsageError):
            parse_size(text)
