"""Every front on one cache with direct I/O, with io_uring and where it is forbidden."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from random import Random

import pytest
from pymemcache.client.base import Client

from tests.nbd import client as nbd
from tests.rig import value_of
from tests.running import free_port, patched, zcachefs
from tests.tools import need, need_root
from zcachefs.syscalls import read_queues
from zcachefs.text.units import MIB

FORBIDDEN = f"""
    sys.path.append({str(Path(__file__).resolve().parents[1])!r})
    from benchmarks.seccomp import forbid_io_uring
    forbid_io_uring()
"""
VALUES = {str(n): value_of(n, [100, 2000, 9000][n % 3] if n % 100 else MIB) for n in range(300)}


@pytest.mark.parametrize(("kind", "policy"), [("io_uring", "region"), ("threads", "setgroup")])
def test_all_fronts_read_side_by_side(services, tmp_path, kind, policy):
    port, origin, path = free_port(), tmp_path / "origin", tmp_path / "nbd"
    origin.write_bytes(disk := Random(0).randbytes(2 * MIB))
    flags = "--direct", "--memcached", port, "--nbd", f"unix:{path}", "--origin", origin
    need(kind in (each.KIND for each in read_queues._KINDS), "a build with liburing")
    if kind == "threads":
        need_root()  # The filter keeps fusermount3 from gaining its rights.
    command = patched(FORBIDDEN * (kind == "threads"))
    mount = services.mount(*flags, "--policy", policy, command=command)

    def by_memcached():
        with closing(Client(("127.0.0.1", port))) as client:
            return client.get_many(list(VALUES)) == VALUES

    def by_mount():
        return all((mount.path / key).read_bytes() == value for key, value in VALUES.items())

    def by_nbd():
        """More at once than a connection looks up, some of them misses."""
        offsets = Random(1).sample(range(len(disk) - 5000), 300)
        with nbd.Client(path) as client:
            for at in offsets:
                client.send(nbd.READ, at, 5000)
                if at % 50 == 0:
                    client.send(nbd.READ, 2**64 - 1, 1)
            replies = [client.receive() for at in offsets for _ in range(1 + (at % 50 == 0))]
        found = [each for each in replies if isinstance(each, bytes)]
        return sorted(found) == sorted(disk[at : at + 5000] for at in offsets)

    with closing(Client(("127.0.0.1", port), default_noreply=False)) as client:
        assert client.set_many(VALUES) == []
    with nbd.Client(path) as client:
        client.ask(nbd.CACHE, 0, 3 * MIB // 2)
    mount.restart()
    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(lambda read: read(), [by_memcached, by_mount, by_nbd] * 2))
    assert mount.ask("stats")["read_queue"] == kind
    assert f"reads go through     {kind}" in zcachefs("stats", mount.path)
