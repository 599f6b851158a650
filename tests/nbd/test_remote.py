"""An origin behind nbdkit, on loopback."""

import errno
import json
import os
import signal
import subprocess
from contextlib import closing
from random import Random

import pytest

from tests.nbd.client import (
    DISCONNECT,
    FAST_ZERO,
    FLUSH,
    READ,
    TRIM,
    WRITE,
    WRITE_ZEROES,
    Client,
    hit_ratio_of_a_pass,
)
from tests.running import free_port, is_listening, wait_until
from tests.tools import run, tool
from zcachefs.nbd import unflushed, upstream
from zcachefs.nbd.origin import LostWrites
from zcachefs.nbd.remote import RemoteOrigin
from zcachefs.text.units import MIB


class Nbdkit:
    def __init__(self, origin):
        self.origin, self.port, self.process = origin, free_port(), None
        self.uri = f"nbd://127.0.0.1:{self.port}"

    def start(self, *flags):
        options = [flag for flag in flags if flag.startswith("-")]
        command = [tool("nbdkit"), "-ft32", "-i127.0.0.1", f"-p{self.port}", *options, "file"]
        self.process = subprocess.Popen(
            [*command, self.origin, *flags[len(options) :]], stderr=subprocess.DEVNULL
        )
        wait_until(lambda: is_listening(self.port))

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def nbdkit(origin):
    yield (server := Nbdkit(origin))
    server.kill()


@pytest.fixture
def serve(services, nbdkit, path):
    return lambda *flags, **options: services.serve(
        f"--nbd=unix:{path}", "--origin", nbdkit.uri, *flags, **options
    )


def overwrite(origin, offset, data):
    with open(origin, "r+b") as file:
        os.pwrite(file.fileno(), data, offset)


def test_every_command_reaches_a_server_with_limits(serve, nbdkit, origin, path, uri):
    limits = "blocksize-minimum=512", "blocksize-maximum=64K", "blocksize-error-policy=error"
    nbdkit.start("--filter=blocksize-policy", *limits)
    expected, data = bytearray(origin.read_bytes()), Random(1).randbytes(200_000)
    expected[77 : 77 + len(data)], expected[500_001:500_100] = data, bytes(99)
    expected[MIB : 3 * MIB] = bytes(2 * MIB)
    service = serve()
    hit_ratio_of_a_pass(service, path, origin)
    with Client(path) as client:
        assert client.ask(WRITE, 77, data=data) == client.ask(WRITE_ZEROES, 500_001, 99) == b""
        assert client.ask(WRITE_ZEROES, 1, 99, flags=FAST_ZERO) == errno.ENOTSUP
        assert client.ask(WRITE_ZEROES, MIB, MIB) == client.ask(TRIM, 2 * MIB, MIB) == b""
        assert client.ask(FLUSH, 0) == b""
        assert client.read_all() == expected == origin.read_bytes()
    extents = json.loads(run("nbdinfo", "--map", "--json", uri))
    assert [(each["offset"] // MIB, each["type"]) for each in extents] == [(0, 0), (1, 3), (3, 0)]


def test_many_requests_are_in_flight_and_hits_pass_them(serve, nbdkit, origin, path, tmp_path):
    log = tmp_path / "log"
    nbdkit.start("--filter=log", "--filter=delay", f"logfile={log}", "wdelay=600")
    service = serve()
    with Client(path) as client:
        block = client.ask(READ, MIB, 4096)
        for at in range(32):
            client.send(WRITE, at * 4096, data=bytes(4096))
        wait_until(lambda: log.read_text().count(" Write id=") == 32)
        assert client.ask(READ, MIB, 4096) == block
        nbdkit.kill()
        nbdkit.start()
        assert [client.receive() for _ in range(32)] == [b""] * 32
        assert client.ask(FLUSH, 0) == b""  # It reads them back, and none was lost.
    assert origin.read_bytes()[: 32 * 4096] == bytes(32 * 4096)
    service.stop()


def test_writes_are_made_even_if_their_client_has_left(serve, nbdkit, origin, path):
    nbdkit.start("--filter=delay", "wdelay=20ms")
    serve()
    with Client(path) as client:
        for at in range(8):
            client.send(WRITE, at, data=b"x")
        client.send(DISCONNECT, 0)
    wait_until(lambda: origin.read_bytes()[:8] == b"x" * 8, 20)


def test_it_starts_cold_unless_its_id_is_what_it_was(serve, nbdkit, origin, path):
    nbdkit.start("-r")
    device, ratios = None, []
    for label in ("a", "a", "b", None, None, "b"):
        service = serve(*(["--origin-id", label] if label else []), device=device)
        ratios.append(hit_ratio_of_a_pass(service, path, origin))
        with Client(path) as client:
            assert client.ask(WRITE, 0, data=b"x") == errno.EPERM
        service.stop()
        device = service.device
    assert ratios == [0, 1, 0, 0, 0, 0]


def test_without_an_id_nothing_cached_outlasts_a_break(serve, nbdkit, origin, path):
    nbdkit.start()
    service = serve()
    hit_ratio_of_a_pass(service, path, origin)
    nbdkit.kill()
    overwrite(origin, 5 * MIB, b"changed meanwhile")
    nbdkit.start()
    hit_ratio_of_a_pass(service, path, origin)
    wait_until(lambda: hit_ratio_of_a_pass(service, path, origin) == 1)


def test_with_an_id_only_writes_that_the_server_may_have_lost_are_doubted(
    serve, nbdkit, origin, path
):
    nbdkit.start("--filter=cow")  # Which loses every write when it is killed.
    service = serve("--origin-id=disk")
    hit_ratio_of_a_pass(service, path, origin)
    with Client(path) as client:
        client.ask(WRITE, 0, data=b"x" * 4096)
        nbdkit.kill()
        assert client.ask(READ, 5 * MIB, 10) == origin.read_bytes()[5 * MIB :][:10]
    nbdkit.start()
    assert hit_ratio_of_a_pass(service, path, origin) > 0.8
    with Client(path) as client:
        assert [client.ask(FLUSH, 0) for _ in range(2)] == [errno.EIO, b""]


def test_a_lost_write_is_reported_however_many_have_followed_it(nbdkit, monkeypatch):
    monkeypatch.setattr(unflushed, "_MOST_BLOCKS", 4)
    nbdkit.start("--filter=cow")  # Which loses every write when it is killed.
    with closing(RemoteOrigin(nbdkit.uri, None, read_only=False)) as remote:
        remote.write(0, b"x" * 4096)
        nbdkit.kill()
        nbdkit.start()
        for block in range(1, 10):
            remote.write(block * 4096, b"y" * 4096)
        assert len(remote._unflushed.so_far()) <= 4
        with pytest.raises(LostWrites):
            remote.flush()
        remote.flush()


def test_requests_fail_once_it_has_long_been_away_or_is_another_disk(nbdkit, origin, monkeypatch):
    monkeypatch.setattr(upstream, "_AWAY_SECONDS", 0.6)
    nbdkit.start()
    with closing(RemoteOrigin(nbdkit.uri, None, read_only=False)) as remote:
        nbdkit.kill()
        os.truncate(origin, MIB)
        nbdkit.start()
        with pytest.raises(ConnectionError):
            remote.read(0, 4096)
        os.truncate(origin, remote.size_bytes)
        wait_until(lambda: remote._upstream._gives_up_at == float("inf"))
        assert remote.read(0, 4096) == origin.read_bytes()[:4096]


@pytest.mark.parametrize(
    "ending", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.full)]
)
def test_a_stop_does_not_wait_for_a_server_that_is_gone(serve, nbdkit, path, ending):
    nbdkit.start()
    service = serve("--origin-id=disk")
    with Client(path) as client:
        client.ask(WRITE, 0, data=b"x" * 4096)
        nbdkit.process.send_signal(ending)
        client.send(READ, MIB, 4096)
        client.ask(READ, client.size_bytes, 1)  # So the first has been taken in.
        service.process.terminate()
        service.process.wait(15)
    service.stop()
