import errno
import json
import os
import subprocess
from random import Random

import pytest

from tests.nbd.client import (
    BLOCK_STATUS,
    CACHE,
    FAST_ZERO,
    READ,
    TRIM,
    WRITE,
    WRITE_ZEROES,
    Client,
    hit_ratio_of_a_pass,
)
from tests.running import refusal, wait_until
from tests.tools import run, tool
from zcachefs.text.units import MIB


def test_real_clients(export, origin, uri, tmp_path):
    export()
    info = json.loads(run("nbdinfo", "--json", "--list", uri))
    assert (info["protocol"], info["structured"]) == ("newstyle-fixed", True)
    abilities = "cache", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero"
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
        offset -= offset % random.choice([1, 4096])
        length = min(random.choice([1, 512, 4096, 8192, 30_000]), client.size_bytes - offset)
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


def test_write_around_and_discarding(export, path):
    service = export("--write-around", "--discard-cached")
    with Client(path) as client:
        client.ask(WRITE, 0, data=b"x" * MIB)
        figures = service.ask("stats")
        assert (figures["objects"], figures["user_bytes_written"]) == (0, MIB)
        assert 0 < figures["write_amplification"] < 1
        client.ask(READ, 0, MIB)
    assert service.ask("stats")["objects"] == 256
    service.restart()
    assert service.ask("stats")["objects"] == 0


@pytest.mark.parametrize(("cutoff", "is_kept"), [("1M", False), ("never", True)])
def test_a_scan_takes_free_space_and_evicts_nothing(export, origin, path, cutoff, is_kept):
    origin.write_bytes(Random(0).randbytes(MIB) * 24)
    service = export("--sequential-cutoff", cutoff, size="16M")
    with Client(path) as client:
        for at in range(0, 24 * MIB, MIB // 4):
            client.ask(READ, at, MIB // 4)
            service.ask("sync")
    figures = service.ask("stats")
    assert figures["live_bytes"] > 8 * MIB
    assert bool(figures["departed"]["dropped"] + figures["departed"]["evicted"]) == is_kept


def test_holes_are_shown_and_not_cached(export, origin, path, uri):
    service = export()
    with Client(path) as client:
        assert client.ask(WRITE_ZEROES, MIB, 4 * MIB, flags=FAST_ZERO) == b""
        assert client.ask(WRITE, 0, data=b"x" * 4096 + bytes(8192) + b"y" * 4096) == b""
        assert client.ask(BLOCK_STATUS, 0, 4096) == errno.EINVAL  # It was not negotiated.
    extents = json.loads(run("nbdinfo", "--map", "--json", uri))
    assert [(each["offset"] // MIB, each["type"]) for each in extents] == [(0, 0), (1, 3), (5, 0)]
    extents = json.loads(run("qemu-img", "map", "-f", "raw", "--output=json", uri))
    assert [each["data"] for each in extents] == [True, False, True]
    hit_ratio_of_a_pass(service, path, origin)
    assert service.ask("stats")["objects"] == 2 * 256 + 1
    fetched_bytes = service.ask("stats")["bytes_from_origin"]
    with Client(path) as client:
        assert client.ask(READ, 4095, 8194) == b"x" + bytes(8192) + b"y"
    assert service.ask("stats")["bytes_from_origin"] == fetched_bytes


def test_long_requests_go_in_pieces(export, origin, path, uri):
    export()
    data = Random(3).randbytes(5 * MIB)
    with Client(path) as client:
        assert client.ask(WRITE, 777, data=data) == b""
        assert client.ask(READ, 777, len(data)) == data == origin.read_bytes()[777:][: len(data)]
    run("qemu-io", "-fraw", "-cwrite -P 9 512 5M", "-cread -P 9 512 5M", uri)
    assert origin.read_bytes()[512:][: 5 * MIB] == b"\x09" * 5 * MIB


def test_a_long_read_that_fails_midway_is_not_passed_off_as_whole(export, origin, path, uri):
    export()
    os.truncate(origin, 2 * MIB)
    with Client(path) as client, pytest.raises(ConnectionResetError):
        client.ask(READ, 0, 4 * MIB)
    command = [tool("qemu-io"), "-fraw", "-cread 0 4M", "-cread 0 1M", uri]
    output = subprocess.run(command, capture_output=True, text=True).stdout
    assert output.startswith("read failed: Input/output error\nread 1048576/1048576")


@pytest.mark.parametrize("flags", [(), ("--read-only",)])
def test_qemu_cannot_write_the_origin(export, origin, flags):
    service = export(*flags)
    write = [tool("qemu-io"), "-fraw", "-cwrite 0 4k", origin]
    assert "lock" in subprocess.run(write, capture_output=True, text=True).stderr
    service.stop()
    run(*write)


def test_an_origin_that_qemu_writes_is_refused(origin, path, tmp_path):
    with subprocess.Popen([tool("qemu-nbd"), "-tfraw", "-k", tmp_path / "q", origin]) as qemu:
        try:
            wait_until((tmp_path / "q").exists)
            Client(tmp_path / "q").socket.close()  # It has opened the image by then.
            flags = f"--nbd=unix:{path}", "--read-only", "--origin", origin
            assert "in use" in refusal("serve", tmp_path / "c", *flags, timeout=20)
        finally:
            qemu.kill()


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
