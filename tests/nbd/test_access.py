"""A local user gets from the export what the origin's permissions allow."""

import errno
import os
import subprocess

import pytest

from tests.nbd.client import TRIM, WRITE, Client
from tests.running import free_port
from tests.users import NOBODY, as_user
from zcachefs.service.disk_access import access_to
from zcachefs.syscalls.permissions import User


def test_the_origin_s_mode_decides_for_each_connection(services, public_folder):
    origin, path, port = public_folder / "disk", public_folder / "socket", free_port()
    origin.write_bytes(b"secret".ljust(1 << 16))
    origin.chmod(0o600)
    services.serve(f"--nbd=unix:{path}", f"--nbd={port}", "--socket-mode=666", "--origin", origin)
    command = ["nbdinfo", "--size", f"nbd://127.0.0.1:{port}"]
    assert subprocess.check_output(command, text=True) == "65536\n"
    refused = subprocess.run(command, user=NOBODY, group=NOBODY, capture_output=True, text=True)
    assert (refused.returncode, "policy" in refused.stderr) == (1, True)
    origin.chmod(0o644)
    with as_user(NOBODY):
        client = Client(path)
    with client:
        assert client.read_all().startswith(b"secret")
        assert client.ask(WRITE, 0, data=bytes(4096)) == client.ask(TRIM, 0, 4096) == errno.EPERM
    assert origin.read_bytes().startswith(b"secret")
    os.chown(origin, 0, 77)
    origin.chmod(0o660)
    with as_user(NOBODY, [77]):
        client = Client(path)
    with client:
        assert not client.ask(WRITE, 0, data=b"theirs")
    assert origin.read_bytes().startswith(b"theirs")


@pytest.mark.parametrize(
    ("uri", "is_allowed"),
    [
        ("nbd://storage/disk", True),
        ("nbds://storage/disk", False),
        ("nbd+unix:///?socket={}/open", True),
        ("nbd+unix:///?socket={}/closed", False),
    ],
)
def test_a_remote_origin_is_for_those_who_could_connect_to_it(public_folder, uri, is_allowed):
    for name, mode in (("open", 0o666), ("closed", 0o644)):
        (public_folder / name).touch()
        (public_folder / name).chmod(mode)
    assert bool(access_to(uri.format(public_folder), User(4321, ()), {0})) == is_allowed
