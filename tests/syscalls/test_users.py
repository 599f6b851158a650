"""Who a peer is, and what that user may open, agree with the kernel."""

import os
import socket
import struct
from random import Random

import pytest

from tests.users import as_user
from zcachefs.syscalls import peers
from zcachefs.syscalls.permissions import STRANGER, User, may_open

USERS = {1001: [2001], 1002: [2001, 2002], 1003: []}


def scramble(path, random):
    os.chown(path, random.choice([0, 1001]), random.choice([0, 2001]))
    entries = [(1, 0), (2, 1002), (4, 0), (8, 2002), (16, 0), (32, 0)]
    kept = entries if random.random() < 0.6 else entries[::2][:2] + entries[-1:]
    packed = (struct.pack("<HHI", tag, random.randrange(8) | 1, who) for tag, who in kept)
    os.setxattr(path, "system.posix_acl_access", struct.pack("<I", 2) + b"".join(packed))
    if random.random() < 0.3:
        path.chmod(random.randrange(0o1000))


def test_modes_and_lists_allow_what_the_kernel_does(public_folder):
    (public_folder / "inner").mkdir()
    (file := public_folder / "inner" / "file").touch()
    random, answers = Random(1), set()
    for _ in range(300):
        scramble(file, random)
        scramble(file.parent, random)
        for uid, groups in USERS.items():
            for wanted in (os.R_OK, os.W_OK):
                with as_user(uid, groups):
                    truth = os.access(file, wanted, effective_ids=True)
                assert may_open(str(file), User(uid, groups), wanted) == truth
                answers.add(truth)
    assert answers == {True, False}


@pytest.mark.parametrize("has_netlink", [True, False])
@pytest.mark.parametrize(
    ("listening", "calling"), [("127.0.0.1", "127.0.0.1"), ("::1", "::1"), ("::", "127.0.0.2")]
)
def test_a_tcp_peer_is_its_socket_s_owner_until_it_hangs_up(
    monkeypatch, has_netlink, listening, calling
):
    if has_netlink:
        monkeypatch.delattr(peers, "_owner_by_table")
    else:
        monkeypatch.setattr(peers, "_AF_NETLINK", 250)
    family = socket.AF_INET6 if ":" in listening else socket.AF_INET
    with socket.create_server(
        (listening, 0), family=family, dualstack_ipv6=listening == "::"
    ) as ear:
        with as_user(1001):
            client = socket.create_connection((calling, ear.getsockname()[1]))
        with client, ear.accept()[0] as accepted:
            assert peers.peer_of(accepted).uid == 1001
            client.close()
            assert peers.peer_of(accepted) is STRANGER


def test_a_listener_on_a_client_s_port_is_not_taken_for_the_client():
    with socket.create_server(("127.0.0.1", 0)) as ear:
        address = socket.inet_aton("127.0.0.1")
        assert peers._owner_by_netlink((address, ear.getsockname()[1]), (address, 9)) is None
