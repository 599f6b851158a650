"""Another user's memcached client gets no more than the modes allow."""

import socket
import stat
from contextlib import closing

import bmemcached
import pylibmc
import pytest
from pymemcache.client.base import Client

from tests.memcached.packets import HEADER, packet
from tests.running import free_port, zcachefs
from tests.tools import run
from tests.users import NOBODY, as_user
from zcachefs.cache.attributes import Attributes
from zcachefs.cache.modes import Writer
from zcachefs.memcached.binary import Binary
from zcachefs.memcached.conversation import Backend
from zcachefs.memcached.text import Text
from zcachefs.syscalls.permissions import User

OTHER = User(4321, {77})
READS = [
    *(b"get k", b"gets k", b"get a k b", b"gat 9 k", b"gats 9 k", b"mg k v s", b"me k", b"ma k v"),
    *(b"incr k 0", b"stats cachedump 1 0", b"lru_crawler metadump all"),
]
CHANGES = [
    *(b"%b k 0 0 1\r\n9" % verb for verb in (b"set", b"add", b"replace", b"append", b"prepend")),
    *(b"delete k", b"incr k 1", b"decr k 1", b"touch k 1", b"gat 1 k", b"flush_all", b"md k"),
    *(b"ms k 1\r\n9", b"md k I", b"mg k T1", b"mg k N1", b"ma k N1", b"flush_all 1"),
    b"set k 0 0 2000000\r\n" + bytes(2_000_000),
]
PACKETS = [
    packet(1, b"k", bytes(8), b"9"),
    packet(4, b"k"),
    packet(8),
    packet(0x1C, b"k", b"\0\0\0\1"),
]


@pytest.fixture
def rig(make_rig):
    rig = make_rig()
    rig.backend = Backend(rig.cache)
    return rig


def ask(rig, request, user=OTHER):
    backend = rig.backend.for_client(lambda: user)
    is_binary = request[0] == 0x80
    conversation = (Binary if is_binary else Text)(backend)
    conversation.parser.feed(request if is_binary else request + b"\r\n")
    while conversation.has_work():
        conversation.run(1 << 30)
    return bytes(conversation.unsent)


def write_file(rig, mode, value=b"31337", **changes):
    attributes = Attributes.default(stat.S_IFREG | mode, 0).replace(**changes)
    file = rig.cache.create(rig.cache.root, b"k", attributes)
    file.write(0, value)
    file.release()


def private(rig, kind):
    if kind == "key":
        rig.cache.set(rig.cache.root, b"k", b"31337", 0, b"", Writer(0o077))
    elif kind == "item after chmod":
        ask(rig, b"set k 0 0 5\r\n31337")
        with rig.opened(b"k") as file:
            file.update(mode=stat.S_IFREG | 0o600)
    elif kind == "file in a closed directory":
        write_file(rig, 0o666)
        rig.cache.update_directory(rig.cache.root, mode=stat.S_IFDIR | 0o700)
    else:
        write_file(rig, 0o640, b"31337".ljust(70_000 if kind == "large file" else 0))


KINDS = ["key", "file", "large file", "item after chmod", "file in a closed directory"]


@pytest.mark.parametrize("kind", KINDS)
def test_what_a_client_may_not_read_is_a_miss(rig, kind):
    requests = [*READS, packet(0, b"k"), packet(0x1D, b"k", bytes(4))]
    misses = [ask(rig, request) for request in requests]
    private(rig, kind)
    assert [ask(rig, request) for request in requests] == misses
    assert b"31337" in ask(rig, b"get k", User(0))


@pytest.mark.parametrize("kind", [*KINDS, "file that all may read"])
def test_what_a_client_may_not_write_stays_as_it_is(rig, kind):
    write_file(rig, 0o644) if kind == "file that all may read" else private(rig, kind)
    before = rig.cache.stat(rig.cache.root, b"k").version
    for request in CHANGES + PACKETS:
        ask(rig, request)
        rig.now += 2
        ask(rig, b"version")
        assert rig.cache.stat(rig.cache.root, b"k").version == before, request[:30]
    assert ask(rig, b"set k 0 0 1\r\n9") == b"SERVER_ERROR permission denied\r\n"


@pytest.mark.parametrize("changes", [{"uid": OTHER.uid}, {"gid": 77}], ids=["owner", "group"])
def test_a_file_that_a_client_replaces_keeps_its_mode_and_owner(rig, changes):
    write_file(rig, 0o660, **changes)
    old = rig.cache.stat(rig.cache.root, b"k").attributes
    assert ask(rig, b"set k 5 0 1\r\n9\r\nget k") == b"STORED\r\nVALUE k 5 1\r\n9\r\nEND\r\n"
    new = rig.cache.stat(rig.cache.root, b"k").attributes
    assert (new.mode, new.uid, new.gid) == (old.mode, old.uid, old.gid)
    assert ask(rig, b"get k", User(5555, ())) == b"END\r\n"


def test_items_stay_open_to_every_client_beside_private_keys(rig):
    private(rig, "key")
    for name, size in ((b"small", 1), (b"large", 9000)):
        ask(rig, b"set %b 3 0 %d\r\n%b" % (name, size, bytes(size)), User(0))
        assert ask(rig, b"touch %b 50" % name, User(5555, ())) == b"TOUCHED\r\n"
        assert ask(rig, b"append %b 0 0 1\r\n!" % name) == b"STORED\r\n"
        assert ask(rig, b"touch %b 60" % name) == b"TOUCHED\r\n"
    assert ask(rig, b"flush_all") == b"OK\r\n"
    assert rig.names() == [b"k"]


def test_a_delayed_flush_keeps_to_its_client_s_rights_after_a_restart(rig):
    private(rig, "key")
    ask(rig, b"set item 0 0 1\r\n1\r\nflush_all 5")
    rig.restart()
    rig.now += 6
    Backend(rig.cache).flushes.flush_if_due()
    assert rig.names() == [b"k"]


def test_a_read_only_cache_refuses_even_root(rig):
    ask(rig, b"set k 0 0 1\r\n1")
    rig.restart(is_read_only=True)
    rig.backend, before = Backend(rig.cache), rig.engine.sequence.last
    for request in CHANGES + PACKETS:
        ask(rig, request, User(0))
    assert (rig.engine.sequence.last, rig.backend.flushes.due_ms) == (before, 0)
    assert b"--read-only" in ask(rig, b"set new 0 0 1\r\n1", User(0))
    assert ask(rig, b"get k") == b"VALUE k 0 1\r\n1\r\nEND\r\n"


def test_a_server_knows_its_clients_at_each_of_its_addresses(services, public_folder):
    port, path = free_port(), str(public_folder / "socket")
    addresses = port, f"[::1]:{port}", f"unix:{path}"
    mount = services.mount(*(f"--memcached={each}" for each in addresses), "--socket-mode=666")
    (mount.path / "k").write_text("secret")
    (mount.path / "k").chmod(0o600)
    for address in (("127.0.0.1", port), ("::1", port), path):
        with closing(Client(address)) as own, closing(Client(address)) as other:
            with as_user(NOBODY):
                assert other.set("item", b"v", noreply=False)
            assert (own.get("k"), other.get("k"), own.get("item")) == (b"secret", None, b"v")


def test_a_key_that_was_stored_first_gains_its_client_nothing(services):
    mount = services.mount("--memcached", port := free_port())
    zcachefs("put", mount.path, "builds/app", input="genuine")
    with closing(Client(("127.0.0.1", port))) as other:
        with as_user(NOBODY):
            for key in ("builds/app", "no/directory", "private", "added", "public"):
                assert other.set(key, b"planted", noreply=False)
        script = "umask 22; printf a > public; umask 77; printf b > private; printf c >> added"
        run("sh", "-c", script, cwd=mount.path)
        assert other.get_many(["public", "private", "added"]) == {"public": b"a"}
    assert stat.S_IMODE((mount.path / "private").stat().st_mode) == 0o600
    assert zcachefs("get", mount.path, "builds/app") == "genuine"
    assert zcachefs("get", mount.path, "no/directory") == "planted"


def test_a_client_that_sends_credentials_is_not_told_that_they_were_right(services):
    services.serve("--memcached", port := free_port())
    with socket.create_connection(("127.0.0.1", port)) as client:
        client.sendall(packet(0x21, b"PLAIN", value=b"\0user\0wrong"))
        assert HEADER.unpack_from(client.recv(999))[4] == 0x20
    address = f"127.0.0.1:{port}"
    with pytest.raises(pylibmc.Error):
        pylibmc.Client([address], binary=True, username="user", password="wrong").set("k", "v")
    client = bmemcached.Client([address], "user", "wrong")
    with pytest.raises(bmemcached.exceptions.MemcachedException):
        client.set("k", "v")
    client.disconnect_all()
