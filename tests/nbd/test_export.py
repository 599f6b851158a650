import errno
import json
import os
from random import Random

import pytest

from tests.nbd.client import CACHE, READ, TRIM, WRITE, WRITE_ZEROES, Client
from tests.running import refusal
from tests.tools import run
from zcachefs.cache.copies import Copies
from zcachefs.nbd import intents
from zcachefs.nbd.intents import Intents
from zcachefs.nbd.origin import Origin
from zcachefs.text.units import MIB


@pytest.fixture
def origin(tmp_path):
    (tmp_path / "origin").write_bytes(Random(0).randbytes(6 * MIB + 1536))
    return tmp_path / "origin"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "nbd"


@pytest.fixture
def export(services, origin, path):
    return lambda *flags, **options: services.serve(
        "--nbd", f"unix:{path}", "--origin", origin, *flags, **options
    )


def hit_ratio_of_a_pass(service, path, origin):
    before = service.ask("stats")
    with Client(path) as client:
        assert client.read_all() == origin.read_bytes()
    hits, misses = (service.ask("stats")[name] - before[name] for name in ("hits", "misses"))
    return hits / (hits + misses)


def test_real_clients(export, origin, path, tmp_path):
    export()
    uri = f"nbd+unix:///?socket={path}"
    info = json.loads(run("nbdinfo", "--json", "--list", uri))
    assert (info["protocol"], info["structured"]) == ("newstyle-fixed", True)
    abilities = "cache", "flush", "fua", "multi_conn", "trim", "zero"
    assert all(info["exports"][0][f"can_{name}"] for name in abilities)
    (tmp_path / "new").write_bytes(Random(1).randbytes(3 * MIB) + bytes(3 * MIB + 1536))
    run("nbdcopy", tmp_path / "new", uri)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", tmp_path / "new", uri)
    script = "write -f -P 7 1000 9000", "write -z 5000 100", "discard 1M 1M", "read -P 7 1000 4000"
    run(
        "qemu-io",
        "-f",
        "raw",
        *(f"--cmd={each}" for each in script),
        "--cmd=read -P 0 5000 100",
        uri,
    )
    job = "--ioengine=nbd --rw=randwrite --bsrange=512-64k --iodepth=16 --verify=crc32c --size=6M"
    run("fio", "--name=job", *job.split(), f"--uri={uri}", cwd=tmp_path)
    run("nbdcopy", uri, tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == origin.read_bytes()


def send_random_requests(client, random, count):
    for _ in range(count):
        offset = random.choice([random.randrange(40_000), random.randrange(client.size_bytes)])
        length = min(random.choice([1, 512, 4096, 30_000]), client.size_bytes - offset)
        kind = random.choice([WRITE, WRITE, WRITE, TRIM, WRITE_ZEROES, CACHE])
        client.send(kind, offset, length, random.randbytes(length * (kind == WRITE)))
        client.send(READ, offset, min(length, 600))


@pytest.mark.sampled
def test_overlapping_requests_and_kill_9_leave_the_export_equal_to_the_origin(
    export, origin, path, variant, full
):
    os.truncate(origin, origin.stat().st_size - 7)
    service, random = export(*variant.flags), Random(2)
    hit_ratio_of_a_pass(service, path, origin)
    for _ in range(100 if full else 1):
        with Client(path) as client:
            for _ in range(3):
                send_random_requests(client, random, 10)
                assert all(isinstance(client.receive(), bytes) for _ in range(20))
            assert client.read_all() == origin.read_bytes()
            service.ask("sync")
            send_random_requests(client, random, 15)
            for _ in range(random.randrange(20)):
                client.receive()
            service.kill()
        service.start()
        assert hit_ratio_of_a_pass(service, path, origin) > 0.8


def test_only_dirty_ranges_are_doubted_on_a_large_origin(make_rig, origin, monkeypatch):
    monkeypatch.setattr(intents, "_MOST_DOUBTED_BYTES", 0)
    rig, disk = make_rig(), Origin(str(origin), "", read_only=False)
    journal = Intents(Copies(rig.cache), disk)
    assert journal.doubted_ranges() is None
    journal.begin()
    for offset in (0, 3 * MIB - 1):
        with journal.writing(offset, 2):
            disk.write(offset, b"ab")
        journal.settle()
    rig.crash()
    assert Intents(Copies(rig.cache), disk).doubted_ranges() == [2, 3]
    disk.close()


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_an_origin_that_changed_meanwhile_is_not_served_stale(export, origin, path, ending):
    service = export()
    hit_ratio_of_a_pass(service, path, origin)
    service.restart()
    assert hit_ratio_of_a_pass(service, path, origin) == 1
    with Client(path) as client:
        client.ask(WRITE, 0, data=b"ours")
    getattr(service, ending)()
    times = origin.stat()
    with open(origin, "r+b") as file:
        os.pwrite(file.fileno(), b"theirs", 4 * MIB)
    os.utime(origin, ns=(times.st_atime_ns, times.st_mtime_ns))
    service.start()
    assert hit_ratio_of_a_pass(service, path, origin) < 1


def test_write_around_scans_and_discarding(export, origin, path):
    service = export("--write-around", "--discard-cached", size="16M")
    with Client(path) as client:
        client.ask(WRITE, 0, data=bytes(MIB))
        assert service.ask("stats")["objects"] == 0
        for at in range(6):
            client.ask(READ, at * MIB, MIB)
    assert service.ask("stats")["objects"] == 3 * 256
    service.restart()
    assert service.ask("stats")["objects"] == 0


def test_errors_reach_the_client(export, origin, path, tmp_path):
    service = export("--read-only")
    assert "in use" in refusal("serve", tmp_path / "c", f"--nbd=unix:{path}2", "--origin", origin)
    with Client(path) as stalled, Client(path) as client:
        stalled.socket.sendall(b"\x25\x60")
        assert client.ask(WRITE, 0, data=b"no") == errno.EPERM
        assert client.ask(READ, client.size_bytes - 1, 2) == errno.EINVAL
        assert client.ask(READ, 0, 33 * MIB) == errno.EINVAL
        assert client.ask(99, 0) == errno.EINVAL
        os.truncate(origin, MIB)
        assert client.ask(READ, 2 * MIB, 10) == errno.EIO
        assert client.ask(READ, 5, 10) == origin.read_bytes()[5:15]
    service.stop()
