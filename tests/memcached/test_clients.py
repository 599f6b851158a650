import os
import socket
import stat
import subprocess
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError

from tests.running import free_port, is_listening, wait_until
from tests.tools import run, tool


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
