"""`shared=True`: processes that come and go, and the service that they share."""

import errno
import multiprocessing
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from textwrap import dedent

import pytest

from tests.rig import value_of
from tests.running import stats_of, wait_until, zcachefs
from tests.tools import need_root, run
from tests.users import as_user
from zcachefs import Cache, ClosedError, DeviceError, FormatError, InUseError, UsageError
from zcachefs.api.link import Connection, Link
from zcachefs.service.client import Client
from zcachefs.service.joining import dismiss
from zcachefs.shared import wire
from zcachefs.shared.conversation import Conversation
from zcachefs.text.units import MIB

SMALL = {"size": "16M", "ram": "4M", "shared": True}


def python(script, *arguments):
    return [sys.executable, "-c", "import os, sys, zcachefs\n" + dedent(script), *arguments]


def service_pid(path):
    with Client.of_device(str(path)) as client:
        return client.ask("status")["pid"]


def is_running(path):
    if client := Client.of_device(str(path)):
        with client:
            return True
    return False


def kill(pid):
    handle = os.pidfd_open(pid)
    os.kill(pid, signal.SIGKILL)
    select.select([handle], [], [])
    os.close(handle)


def test_sixteen_start_at_once_and_the_last_to_end_leaves_it_stopped(path):
    script = """
        for _ in range(4):
            os.fork()
        cache = zcachefs.Cache(sys.argv[1], size="16M", shared=True)
        won = [cache.add(b"%d" % number, b"") for number in range(50)]
        for _ in range(50):
            cache.incr("count", default=0)
        os.write(1, b"%d\\n" % sum(won))
    """
    assert sum(map(int, run(*python(script, path)).split())) == 50
    wait_until(lambda: not is_running(path))
    run(*python("zcachefs.Cache(sys.argv[1], shared=True).incr('count')", path))
    assert not is_running(path)
    assert "was stopped cleanly" in zcachefs("check", path)
    with Cache(path) as cache:
        assert cache["count"] == b"801"


def test_forked_and_spawned_workers(path):
    script = """
        import multiprocessing
        cache = zcachefs.Cache(sys.argv[1], size="16M", shared=True)
        def echo(number):
            for turn in range(200):
                cache[b"%d" % number] = value = b"%d" % turn * number
                assert cache[b"%d" % number] == value
        with multiprocessing.get_context("fork").Pool(3) as pool:
            done = pool.map_async(echo, range(2, 8))
            echo(1)
            done.get()
    """
    with Cache(path, **SMALL) as cache:
        run(*python(script, path))
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            assert pool.apply(partial(type(cache).incr, default=0), (cache, "count")) == 1
        assert pickle.loads(pickle.dumps(cache.directory("a"))).incr("count", default=5) == 6
        assert cache["count"] + cache.directory("a")["count"] == b"16"


def test_it_stops_by_itself_after_a_killed_client_and_frees_what_that_held(path):
    script = """
        cache = zcachefs.Cache(sys.argv[1], size="16M", shared=True)
        cache["key"] = b"kept"
        file = cache.open("key", "wb")
        file.write(bytes(6 << 20))
        os.kill(os.getpid(), 9)
    """
    with Cache(path, **SMALL) as cache:
        assert subprocess.run(python(script, path)).returncode == -9
        wait_until(lambda: cache.stats()["live_bytes"] < MIB)
        cache["other"] = b"buffered"
    wait_until(lambda: not is_running(path))
    assert "was stopped cleanly" in zcachefs("check", path)
    with Cache(path) as cache:
        assert cache.get_many(["key", "other"]) == {"key": b"kept", "other": b"buffered"}


def test_the_next_call_starts_another_service_and_nothing_stale_returns(path):
    old = {b"%d" % number: value_of(number, 10**number) for number in range(7)}
    with Cache(path, sync_interval=0, **SMALL) as cache:
        inner = cache.directory("inner")
        cache.set_many(old | {"warm": b"still", "count": b"1", "read": bytes(MIB)})
        cache.sync()
        cache.set_many(dict.fromkeys(list(old)[::2], b"new"))
        for name in list(old)[1::2]:
            del cache[name]
        reader, writer = cache.open("read"), cache.open("warm", "wb")
        assert "count" in cache  # On a third connection, which `incr` will find dead.
        kill(service_pid(path))
        assert cache.incr("count") == 2
        assert set(cache.get_many(old).values()) <= {b"new"}
        for finish in (reader.read, writer.close):
            with pytest.raises(DeviceError, match="stopped while a value was open"):
                finish()
        assert cache["warm"] == b"still"
        inner["key"] = b"value"
        assert inner["key"] == b"value"


@pytest.mark.parametrize(("operation", "is_repeated"), [("set", True), ("incr", False)])
def test_a_request_that_a_dying_service_has_read(path, monkeypatch, operation, is_repeated):
    """Another `incr` might count twice."""
    (dying, its_end), (next_one, other_end) = socket.socketpair(), socket.socketpair()
    with its_end, other_end:
        its_end.shutdown(socket.SHUT_WR)
        other_end.send(wire.packer().pack((None, "answer")))
        monkeypatch.setattr("zcachefs.service.joining.join", lambda *_: next_one)
        link = Link(str(path), {})
        link.put_back(Connection(dying))
        if is_repeated:
            assert link.ask((operation, ())) == "answer"
        else:
            with next_one, pytest.raises(DeviceError, match="may or may not"):
                link.ask((operation, ()))


def test_a_storm_of_signals_never_mixes_replies_up(path):
    script = """
        import signal
        cache = zcachefs.Cache(sys.argv[1], size="16M", shared=True)
        values = {b"%d" % size: bytes([size % 251]) * size for size in (10, 20, 5000, 300_000)}
        cache.set_many(values)
        armed, interrupts = False, 0

        def handler(*_):
            global armed
            if armed:
                armed = False
                assert cache[b"10"] == values[b"10"]
                raise KeyboardInterrupt

        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, 0.003, 0.003)
        while interrupts < 100:
            try:
                armed = True
                while True:
                    for key, value in list(values.items())[: interrupts % 4 + 1]:
                        assert cache[key] == value
            except KeyboardInterrupt:
                interrupts += 1
        signal.setitimer(signal.ITIMER_REAL, 0)
    """
    run(*python(script, path))


def test_only_the_owner_and_root_get_in():
    need_root()
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        Cache(path := Path(folder, "cache.img"), size="16M").close()
        os.chown(path, 1000, 1000)
        path.chmod(0o666)
        try:
            with Cache(path, shared=True) as cache:
                cache["key"] = b"secret"
                with as_user(1000), Cache(path, shared=True) as owner_s:
                    assert owner_s["key"] == b"secret"
                with as_user(1001), pytest.raises(DeviceError, match="another user") as refused:
                    Cache(path, shared=True)
                assert refused.value.errno == errno.EACCES
        finally:
            dismiss(str(path), with_clients=True)


def test_errors_are_typed_and_point_to_shared(path, tmp_path):
    with pytest.raises(UsageError, match="no cache mounted"):
        Cache(tmp_path, shared=True)
    with pytest.raises(DeviceError, match="shared=True"):
        Cache(tmp_path)
    (tmp_path / "other").write_text("someone's")
    with pytest.raises(FormatError, match="not a zcachefs cache"):
        Cache(tmp_path / "other", shared=True)
    with Cache(path, **SMALL) as cache:
        with pytest.raises(UsageError, match="zcachefs resize"):
            Cache(path, size="32M", shared=True)
        with pytest.raises(UsageError, match="ram 'much'"):
            Cache(path, ram="much", shared=True)
        with pytest.raises(InUseError, match="shared=True"):
            Cache(path)
    with pytest.raises(ClosedError):
        cache.get("key")
    with Cache(path) as cache:  # For which the deserted service makes way.
        with pytest.raises(InUseError, match=f"{os.getpid()}.*shared=True"):
            Cache(path, shared=True)
        with pytest.raises(TypeError, match="shared=True"):
            pickle.dumps(cache)


@pytest.mark.parametrize("name", ["text", b"a/b", b""])
def test_a_request_makes_no_directory_with_an_impossible_name(make_rig, name):
    cache = make_rig().cache
    error, _ = Conversation(cache, (0, 0)).answer(("make", (name,)))
    assert (error[1], cache.root.children) == ("UsageError", {})


def test_the_service_does_not_speak_for_its_client_s_unit(path, tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        with Cache(path, **SMALL), pytest.raises(BlockingIOError):
            systemd.recv(100)


def test_a_mount_takes_over_and_hands_back(path, services):
    with Cache(path, **SMALL) as cache:
        cache["key"] = b"before"
        mount = services.mount(device=path)
        assert (mount.path / "key").read_bytes() == b"before"
        cache["key"] = b"during"
        assert service_pid(path) == mount.process.pid
        assert stats_of(mount.path)["sets"] == 2
        mount.stop()
        assert cache["key"] == b"during"


def test_a_client_goes_on_after_a_resize_and_after_its_image_is_removed(path):
    with Cache(path, **SMALL) as cache:
        cache["key"] = b"old"
        dismiss(str(path), with_clients=True)
        zcachefs("resize", path, "--size=32M")
        assert cache["key"] == b"old"
        path.unlink()
        with Cache(path, **SMALL) as other:
            other["key"] = b"new"
        assert cache["key"] == b"new"
