"""A cache can lie at any path, and its mountpoint names it even while it is stopped."""

import os
import socket
import subprocess

import pytest

from tests.running import COMMAND, free_port, patched, refusal, stats_of, zcachefs
from zcachefs import Cache
from zcachefs.service.joining import dismiss

ODD_NAME = os.fsdecode("données, 缓存 \\040=\n#".encode() + b"\xff")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ODD_NAME / "cache"))
    return tmp_path / ODD_NAME


@pytest.mark.parametrize("names_a_device", [False, True])
def test_every_command_takes_the_mountpoint(services, home, names_a_device):
    mountpoint = services.mountpoint(f"{ODD_NAME}/{ODD_NAME}")
    home.mkdir()
    zcachefs("mount", *[home / "own.img"] * names_a_device, mountpoint, "--size=16M")
    zcachefs("put", mountpoint, "inner/key", input="value")
    device = stats_of(mountpoint)["device"]
    assert "is in use" in refusal("check", mountpoint)
    zcachefs("umount", mountpoint)
    try:
        zcachefs("resize", mountpoint, "--size=24M")
        assert stats_of(mountpoint)["size_bytes"] == os.path.getsize(device) == 24 << 20
        assert "is sound: 1 object" in zcachefs("check", mountpoint)
        assert zcachefs("get", mountpoint / "inner", "key") == "value"
        with Cache(mountpoint, shared=True) as cache:
            assert cache.directory("inner")["key"] == b"value"
        zcachefs("format", mountpoint, "--force")
        assert stats_of(mountpoint)["objects"] == 0
    finally:
        dismiss(device, with_clients=True)


def test_a_mountpoint_does_not_name_what_has_been_put_to_another_use(services):
    mount = services.mount()
    mount.stop()
    (mount.path / "mine").touch()
    assert f"no cache mounted on it; name a file, such as {mount.device}" in refusal(
        "stats", mount.path
    )
    (mount.path / "mine").unlink()
    mount.device.write_text("someone's")
    assert "no cache mounted" in refusal("format", mount.path, "--force")
    assert mount.device.read_text() == "someone's"


def test_a_stopped_mount_in_front_of_a_directory_takes_no_keys(services, tmp_path):
    (tmp_path / ODD_NAME).mkdir()
    (tmp_path / ODD_NAME / "file").write_text("value")
    mount = services.mount("--origin", tmp_path / ODD_NAME)
    assert (mount.path / "file").read_text() == "value"
    mount.stop()
    assert "has no keys" in refusal("put", mount.path, "key", input="")
    words = COMMAND, "mount", mount.device, services.mountpoint(mount.path.name)
    assert "was last in front of" in subprocess.run(words, capture_output=True, text=True).stderr


def test_servers_listen_at_each_address_on_a_python_that_lacks_constants(services, tmp_path):
    ports = [free_port() for _ in range(4)]
    (tmp_path / "c.toml").write_text(f'metrics = [{ports[0]}, "127.0.0.1:{ports[1]}"]')
    lacking = "import socket\ndel socket.TCP_NOTSENT_LOWAT, socket.TCP_USER_TIMEOUT"
    options = f"memcached={ports[2]},memcached={ports[3]},memcached={ports[3]}"
    services.mount("--config", tmp_path / "c.toml", "-o", options, command=patched(lacking))
    for port, request in zip(
        ports, [b"GET / HTTP/1.0\n\n"] * 2 + [b"version\r\n"] * 2, strict=True
    ):
        with socket.create_connection(("127.0.0.1", port)) as client:
            client.sendall(request)
            assert client.recv(8) in (b"HTTP/1.1", b"VERSION ")
