import os
import socket
import stat
import subprocess
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from random import Random

import pytest
from django.core.cache.backends.memcached import PyMemcacheCache
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError

from benchmarks.harness import resident_mib
from tests.running import free_port, is_listening, wait_until
from tests.tools import run, tool
from zcachefs.memcached.conversation import Backend
from zcachefs.memcached.text import Text


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda port: stack.enter_context(
            closing(Client(("127.0.0.1", port), default_noreply=False))
        )


@pytest.mark.sampled
def test_memccapable(services, port, variant):
    services.serve("--memcached", port, *variant.flags)
    assert run("memccapable", "-a", "-h", "127.0.0.1", "-p", port).count("[pass]") == 27


def test_memccapable_in_binary(services, port):
    services.serve("--memcached", port)
    assert run("memccapable", "-b", "-h", "127.0.0.1", "-p", port).count("[pass]") == 27


def test_real_clients_in_both_protocols(services, port, connect):
    services.serve("--memcached", port)
    address = f"127.0.0.1:{port}"
    with warnings.catch_warnings(action="ignore"):  # Of what these import.
        import bmemcached
        import memcache
        import pylibmc
    clients = {
        "pylibmc": pylibmc.Client([address]),
        "binary pylibmc": pylibmc.Client([address], binary=True),
        "bmemcached": bmemcached.Client([address]),
        "memcache": memcache.Client([address]),
    }
    values = {f"key:{number:036}": b"%d" % number for number in range(2000)}
    values["large"] = Random(0).randbytes(250_000).hex().encode()
    connect(port).set_many(values)
    django = PyMemcacheCache(address, {"KEY_FUNCTION": lambda key, *_: key})
    assert django.get_many(values) == values
    django.close()
    for name, client in clients.items():
        key = name.replace(" ", "-")
        try:
            found = client.get_multi([*values, "absent"])
            as_bytes = {k: v.encode() if isinstance(v, str) else v for k, v in found.items()}
            assert as_bytes == values, name
            assert [client.add(key, 5), client.add(key, 6)] == [True, False]
            assert [client.incr(key, 3), client.decr(key, 1), client.get(key)] == [8, 7, 7]
            assert client.replace(key, values["large"])
            assert client.get(key) == values["large"]
            assert client.delete(key)
            assert client.get(key) is None
        finally:
            client.disconnect_all()


def test_a_line_that_is_written_whole_before_any_reply_is_read(services, tmp_path):
    services.serve("--memcached", f"unix:{tmp_path}/socket")
    with closing(Client(f"{tmp_path}/socket", default_noreply=False, timeout=60)) as client:
        values = {f"{number:0200}": b"%d" % number * 50 for number in range(5000)}
        client.set_many(values, noreply=True)
        assert client.get_many([*values] * 3) == values
        assert client.get("absent") is None


def test_a_set_many_whose_replies_are_read_only_at_its_end(services, port):
    services.serve("--memcached", port)
    with closing(Client(("127.0.0.1", port), default_noreply=False, timeout=60)) as client:
        assert client.set_many(dict.fromkeys(map(str, range(80_000)), bytes(300))) == []


@pytest.mark.parametrize("start", [b"POST /", b"get /", b"PUT /" + b"a" * 5000, b"PRI *"])
def test_http_is_hung_up_on(make_rig, start):
    rig = make_rig()
    conversation = Text(Backend(rig.cache))
    conversation.parser.feed(start + b" HTTP/1.1\r\nHost: a\r\n\r\nset key 0 0 1\r\nx\r\n")
    conversation.run(1000)
    assert (conversation.is_over, rig.get(b"key")) == (True, None)


def test_memcached_s_tools(services, port, connect):
    services.serve("--memcached", port)
    connect(port).set_many({"a%b": b"one", "c": b"two"}, expire=1000)
    command = "perl", "/usr/share/memcached/scripts/memcached-tool", f"127.0.0.1:{port}"
    assert run(*command).splitlines()[1].split()[4:6] == ["2", "no"]
    lines = [line.split() for line in run(*command, "dump").splitlines() if line.startswith("add")]
    assert sorted(line[1] for line in lines) == ["a%b", "c"]
    assert all(990 < int(line[3]) - time.time() < 1002 for line in lines)
    assert sorted(run("memcdump", f"--servers=127.0.0.1:{port}").split()) == ["a%b", "c"]
    assert "curr_items: 2" in run("memcstat", "--binary", f"--servers=127.0.0.1:{port}")


def test_stalled_clients_are_hung_up_on_once_others_need_their_memory(services, port, connect):
    service = services.serve("--memcached", port)
    connect(port).set("big", bytes(1 << 20))
    before = resident_mib(service.process.pid)
    with ExitStack() as stack:
        for _ in range(130):
            deaf = stack.enter_context(socket.socket())
            deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            deaf.connect(("127.0.0.1", port))
            deaf.sendall(b"mg big v\r\n" * 20)
        wait_until(lambda: connect(port).stats()[b"curr_connections"] < 60)
        assert resident_mib(service.process.pid, "VmHWM") - before < 96
    service.stop()
    assert "stalled client" in service.log


def test_more_large_values_at_once_than_the_memory_holds(services, port):
    services.serve("--memcached", port, size="256M")
    with ExitStack() as stack, ThreadPoolExecutor(40) as pool:
        clients = [stack.enter_context(closing(Client(("127.0.0.1", port)))) for _ in range(40)]

        def round_trip(number):
            clients[number].set(str(number), value := bytes([number]) * (1 << 20))
            return clients[number].get(str(number)) == value

        assert all(pool.map(round_trip, range(40)))


def test_keys_are_files_and_files_are_keys(services, port, connect):
    mount, client = services.mount("--memcached", port), connect(port)
    file = mount.path / "user:1"
    for value in (b"one", b"two", b"a longer one" * 50_000, b"x"):
        client.set("user:1", value, flags=5)
        assert (file.stat().st_size, file.read_bytes()) == (len(value), value)
    with open(file, "rb") as held:
        client.set("user:1", b"new")
        assert (held.read(), file.read_bytes()) == (b"x", b"new")
    file.write_bytes(b"large" * 1_000_000)
    assert client.get("user:1") == b"large" * 1_000_000
    file.write_bytes(b"41")
    file.chmod(0o600)
    assert client.incr("user:1", 1) == 42
    assert (file.read_bytes(), stat.S_IMODE(file.stat().st_mode)) == (b"42", 0o600)
    client.set("no/file", b"hidden")
    assert os.listdir(mount.path) == ["user:1"]
    client.delete("user:1")
    assert not file.exists()


def test_flush_all_is_durable_and_tokens_are_not_reused(services, port, connect):
    mount, client = services.mount("--memcached", port, "--sync-interval=0"), connect(port)
    (mount.path / "d").mkdir()
    (mount.path / "d" / "kept").write_text("x")
    client.set("key", b"old")
    token = client.gets("key")[1]
    mount.ask("sync")
    assert (mount.path / "key").exists()
    client.flush_all()
    assert not (mount.path / "key").exists()
    mount.kill()
    mount.start()
    client = connect(port)
    assert (os.listdir(mount.path), os.listdir(mount.path / "d")) == (["d"], ["kept"])
    client.set("key", b"new")
    assert client.cas("key", b"other", token) is False
    client.flush_all(delay=1)
    mount.restart()
    wait_until(lambda: not (mount.path / "key").exists())


def test_increments_from_many_clients_all_count(services, port, connect):
    services.serve("--memcached", port, "--direct", "--sync-interval=0.01")
    clients = [connect(port) for _ in range(4)]
    clients[0].set("n", b"0")
    threads = [
        threading.Thread(target=lambda each=each: [each.incr("n", 1) for _ in range(250)])
        for each in clients
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    values = {f"key{number}": b"%d" % number * 99 for number in range(3000)}
    clients[0].set_many(values)
    assert clients[0].get_many(["n", "absent", *values]) == values | {"n": b"1000"}


def test_limits_and_rude_clients_harm_nobody(services, port, connect):
    services.serve("--memcached", port)
    client = connect(port)
    client.set("big", bytes(1 << 20))
    with ExitStack() as stack:
        stalls, deaf, endless = (
            stack.enter_context(socket.create_connection(("127.0.0.1", port))) for _ in range(3)
        )
        stalls.sendall(b"set key 0 0 100\r\nhalf")
        deaf.sendall(b"get big\r\n" * 2000)
        endless.sendall(b"x" * 65537)
        assert endless.recv(99) == b"CLIENT_ERROR line too long\r\n"
        assert client.stats()[b"get_hits"] < 100
    assert client.get("key") is None
    with pytest.raises(MemcacheServerError, match="too large"):
        client.set("big", bytes((1 << 20) + 1))
    assert connect(port).get("big") is None


def test_socket_mode(services, tmp_path):
    services.serve("--memcached", f"unix:{tmp_path}/socket", "--socket-mode=0666")
    assert stat.S_IMODE((tmp_path / "socket").stat().st_mode) == 0o666


def test_a_unix_socket_is_private_and_reused_after_a_crash(services, tmp_path):
    service = services.serve("--memcached", f"unix:{tmp_path}/socket")
    assert stat.S_IMODE((tmp_path / "socket").stat().st_mode) == 0o600
    service.kill()
    service.start()
    service.stop()
    assert not (tmp_path / "socket").exists()


def test_three_servers_behind_twemproxy(services, tmp_path, port, connect):
    text = (Path(__file__).resolve().parents[2] / "share" / "nutcracker.yml").read_text()
    ports, servers = {"22121": port}, []
    for shipped in ("11211", "11212", "11213"):
        ports[shipped] = free_port()
        servers.append(services.serve("--memcached", ports[shipped], size="16M"))
    for shipped, ours in ports.items():
        text = text.replace(f":{shipped}", f":{ours}")
    (tmp_path / "proxy.yml").write_text(text)
    command = [tool("nutcracker"), "-c", tmp_path / "proxy.yml", "-o", tmp_path / "log"]
    keys, client = [f"key{number}" for number in range(1500)], connect(port)

    def answers(key):
        try:
            return client.get(key) == key.encode()
        except (MemcacheServerError, OSError):
            return False

    with subprocess.Popen([*command, "-a", "127.0.0.1", "-s", str(free_port())]) as proxy:
        try:
            wait_until(lambda: is_listening(port))
            client.set_many({key: key.encode() for key in keys})
            counts = [server.ask("stats")["objects"] for server in servers]
            assert min(counts) > 400
            servers[0].ask("sync")
            servers[0].kill()
            assert sum(map(answers, keys)) == len(keys) - counts[0]
            servers[0].start()
            assert all(map(answers, keys))
        finally:
            proxy.kill()
