"""get, put, rm, ls and clear."""

import subprocess

import pytest

from tests.rig import value_of
from tests.running import COMMAND, refusal, wait_until, zcachefs
from tests.tools import shell
from tests.zstorage.media import sparse_file
from zcachefs import Cache
from zcachefs.service.client import Client


def attempt(*arguments, value=b""):
    result = subprocess.run([COMMAND, *map(str, arguments)], input=value, capture_output=True)
    assert result.stderr == b""
    return result.returncode, result.stdout


@pytest.fixture
def mount(services):
    return services.mount("--policy=setgroup")


def test_on_a_stopped_cache_which_stays_stopped(tmp_path):
    Cache(image := tmp_path / "c.img", size="32M").close()
    value = value_of("large", 5_000_000)
    assert attempt("put", image, "one", value=value) == (0, b"")
    assert Client.of_device(str(image)) is None
    shell(f"{COMMAND} get c.img one | {COMMAND} put c.img a/two", tmp_path)
    with Cache(image) as cache:
        assert cache.directory("a")["two"] == value


def test_keys_and_paths(mount):
    image = mount.device
    assert attempt("put", image, "a/b/key", value=b"deep") == (0, b"")
    assert (mount.path / "a/b/key").read_bytes() == b"deep"
    assert attempt("get", mount.path / "a", "./b/key") == (0, b"deep")
    assert attempt("get", image, "no/such/key") == (1, b"")
    with Cache(image, shared=True) as cache:
        cache.set_many({"http://x/y": b"", "c/d": b"whole", b"line\n\xff": b""})
        assert sorted(zcachefs("ls", image).split()) == ["a/", "c/d", "http://x/y", "line\\n\\xff"]
        assert b"line\n\xff" in attempt("ls", image, "-0")[1].split(b"\0")
        assert attempt("get", image, "http://x/y") == (0, b"")
        assert attempt("get", image, "c/d") == (0, b"whole")
        attempt("put", image, "c/d", value=b"newer")
        assert attempt("get", image, "c/d") == (0, b"newer")
        assert [attempt("rm", image, "c/d")[0] for _ in range(2)] == [0, 1]
        attempt("put", image, "brief", "--ttl=1ms")
        wait_until(lambda: "brief" not in cache)
        assert zcachefs("ls", image, "./a/b") == "key\n"
        zcachefs("clear", mount.path / "a")
        assert list((mount.path / "a/b").iterdir()) == []
        assert len(cache) == 2
        zcachefs("clear", image)
        assert len(cache) == 0


def test_bad_input_changes_nothing(mount, tmp_path):
    (mount.path / "key").write_text("kept")
    assert "too large" in refusal("put", mount.path, "key", input="x" * 40_000_000)
    written = mount.ask("stats")["device_bytes_written"]
    with open(sparse_file(tmp_path / "large", 40_000_000)) as large:
        assert "too large" in refusal("put", mount.path, "key", stdin=large)
    assert mount.ask("stats")["device_bytes_written"] < written + 20_000_000
    (mount.path / "a").mkdir()
    assert "is a directory" in refusal("put", mount.path, "a", input="")
    (mount.path / "a").rmdir()
    assert subprocess.run([COMMAND, "rm", tmp_path / "large", "key"]).returncode == 2
    assert "not a duration" in refusal("put", mount.path, "key", "--ttl=soon", input="")
    assert "too long" in refusal("get", mount.path, "k" * 256)
    assert "no directory 'typo'" in refusal("clear", mount.path, "typo")
    assert "no cache at" in refusal("put", tmp_path / "typo.img", "key", input="")
    assert "no cache mounted" in refusal("ls", tmp_path)
    assert not (tmp_path / "typo.img").exists()
    assert [each.read_text() for each in mount.path.iterdir()] == ["kept"]
