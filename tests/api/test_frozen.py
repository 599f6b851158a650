"""A client waits for a service that is busy, and gives up on one that is frozen."""

import errno
import os
import signal
import socket
import threading
from argparse import Namespace
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

from tests.running import patched, wait_until
from zcachefs import Cache, DeviceError
from zcachefs.cli import target, warm
from zcachefs.service import pulse
from zcachefs.service.client import Client, device_prefix


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(pulse, "ROUND_SECONDS", 0.1)
    monkeypatch.setattr(pulse, "_MOST_SILENT_ROUNDS", 10**6)


@contextmanager
def frozen(service):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pulse, "_MOST_SILENT_ROUNDS", 2)
        service.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, service.process.pid, os.WSTOPPED)
        try:
            with pytest.raises(DeviceError, match="no sign of life") as raised:
                yield
            assert raised.value.errno == errno.ETIMEDOUT
        finally:
            service.process.send_signal(signal.SIGCONT)


def test_every_kind_of_call_gives_up_and_works_again_after_the_thaw(services):
    mount = services.mount()
    (mount.path / "inner").mkdir()
    with Cache(mount.device, shared=True) as cache:
        for call in (
            lambda: cache.get("key"),
            lambda: cache.set_many({str(key): bytes(60_000) for key in range(4)}),
            lambda: Cache(mount.device, shared=True),
            lambda: Cache(mount.path / "inner" / "never looked up", shared=True),
            lambda: target.ask(str(mount.path), "stats"),
            lambda: warm.run(Namespace(jobs=1, paths=[str(mount.path / "never looked up")])),
        ):
            cache["key"] = b"value"
            with frozen(mount):
                call()
            assert cache["key"] == b"value"


def test_a_long_recovery_is_waited_out(services, tmp_path, monkeypatch):
    """It ends only once the client has taken the pulse more often than a frozen service allows."""
    Cache(path := tmp_path / "cache.img", size="16M").close()
    os.mkfifo(gate := tmp_path / "gate")
    command = patched(f"""
        from zcachefs.cache import restart
        restore = restart.restore
        restart.restore = lambda engine: open({str(gate)!r}).read() or restore(engine)
    """)
    starting = threading.Thread(target=lambda: services.mount(device=path, command=command))
    starting.start()
    answers, has_answered = [], pulse._has_answered

    def count(*arguments):
        answers.append(has_answered(*arguments))
        if answers.count(True) == 12:
            gate.write_text("")
        return answers[-1]

    monkeypatch.setattr(pulse, "_has_answered", count)
    monkeypatch.setattr(pulse, "_MOST_SILENT_ROUNDS", 10)
    prefix = device_prefix(path.stat()).encode()
    wait_until(lambda: prefix in Path("/proc/net/unix").read_bytes())
    try:
        with Cache(path, shared=True) as cache:
            assert cache.get("key") is None
    finally:
        if answers.count(True) < 12:
            gate.write_text("")
        starting.join()


def test_a_stranger_s_socket_with_no_room_holds_nobody_up(tmp_path):
    (path := tmp_path / "cache.img").touch()
    with ExitStack() as stack:
        squatter, first = (stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(2))
        squatter.bind(name := f"\0{device_prefix(path.stat())}squatter")
        squatter.listen(0)
        first.connect(name)
        assert Client.of_device(str(path)) is None


def test_commands_are_lines_however_they_arrive(services):
    service = services.serve()
    with Client.of_device(str(service.device)) as client, closing(client.detach()) as raw:
        raw.sendall(b"sync\nstatus\nsta")
        assert (client.receive(), client.receive()["pid"]) == (None, service.process.pid)
        raw.sendall(b"ts\n")
        assert client.receive()["objects"] == 0
