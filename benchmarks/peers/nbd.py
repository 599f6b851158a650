"""The NBD front beside nbdkit's cache filter and fio, and over slow origins."""

import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.harness import (
    COMMAND,
    cpu_seconds,
    free_port,
    resident_mib,
    running,
    scratch,
    table,
)
from benchmarks.peers.fio import direct_reads, fio
from benchmarks.peers.turns import Contender, Round, contest
from zcachefs.text.units import MIB

_DEPTH, _SECONDS = 16, 2


def uri_of(path: Path) -> str:
    return f"nbd+unix:///?socket={path}"


def _random_reads(where: Path | str, *limits: str) -> Round:
    """Each block at most once a pass."""
    uri = f"--uri={uri_of(where) if isinstance(where, Path) else where}"
    return fio("--ioengine=nbd", uri, "--rw=randread", "--bs=4k", f"--iodepth={_DEPTH}", *limits)


def _warm(path: Path, origin: Path) -> None:
    _random_reads(path)
    verify(path, origin)


def verify(path: Path, origin: Path) -> None:
    command = f"nbdcopy '{uri_of(path)}' - | cmp - {origin}"
    subprocess.run(command, shell=True, check=True)


def _turn(path: Path, pid: int, number: int) -> Round:
    cpu_before = cpu_seconds(pid)
    result = _random_reads(path, f"--runtime={_SECONDS}", "--time_based")
    cpu_us = 1e6 * (cpu_seconds(pid) - cpu_before) / (result.rate * _SECONDS)
    return result._replace(cpu_us=cpu_us, resident_mib=resident_mib(pid))


def _ours(folder: Path, *flags: str) -> list[object]:
    """With a new origin."""
    (folder / "origin").write_bytes(os.urandom(160 * MIB))
    served = "--origin", folder / "origin", "--read-only", f"--nbd=unix:{folder}/zcachefs"
    return [COMMAND, "serve", folder / "c", "--ram=16M", *served, *flags]


def compare() -> None:
    with scratch() as folder, ExitStack() as stack:
        theirs = "nbdkit", "-fr", "--filter=cache", "-U", folder / "nbdkit", "file"
        commands = {
            "zcachefs": _ours(folder),
            "nbdkit": [*theirs, folder / "origin", "cache-on-read=true"],
        }
        contenders = {}
        for name, command in commands.items():
            server = stack.enter_context(running(*command, ready=folder / name))
            _warm(folder / name, folder / "origin")
            contenders[name] = partial(_turn, folder / name, server.pid)
        contest("NBD, warm 4 KiB random reads, depth 16", "a second", contenders)


def direct() -> None:
    """nbdkit's null plugin shows the most that fio's client can take; qemu-nbd, a server in C."""
    with scratch() as folder, ExitStack() as stack:
        ours = stack.enter_context(running(*_ours(folder, "--direct")))
        null = "nbdkit", "-fr", "-U", folder / "null", "null", "160M"
        theirs = stack.enter_context(running(*null, ready=folder / "null"))
        plain = "qemu-nbd", "-rt", "-fraw", "--cache=none", "--aio=io_uring", "-k", folder / "qemu"
        qemu = stack.enter_context(running(*plain, folder / "origin", ready=folder / "qemu"))
        _warm(folder / "zcachefs", folder / "origin")
        os.sync()
        contenders: dict[str, Contender] = {
            "zcachefs": partial(_turn, folder / "zcachefs", ours.pid),
            "fio on the image": lambda _: direct_reads(folder / "c", _DEPTH),
            "nbdkit, reading nothing": partial(_turn, folder / "null", theirs.pid),
            "qemu-nbd on the origin, direct": partial(_turn, folder / "qemu", qemu.pid),
        }
        contest("NBD, warm 4 KiB random reads, depth 16, direct I/O", "a second", contenders)


def slow_origin() -> None:
    with scratch() as folder:
        slow, path = folder / "slow", folder / "nbd"
        slow.mkdir()
        with running(sys.executable, "-m", "benchmarks.peers.dictfs", slow, 0.005, ready=slow):
            (slow / "origin").write_bytes(os.urandom(32 * MIB))
            flags = "--ram=2M", "--origin", slow / "origin", "--read-only", f"--nbd=unix:{path}"
            with running(COMMAND, "serve", folder / "c", *flags):
                cold, warm = _random_reads(path), _random_reads(path)
                verify(path, slow / "origin")
    row = [round(cold.rate), round(warm.rate), warm.rate / cold.rate]
    table(
        "NBD over an origin that takes 5 ms a read, depth 16",
        ["cold a second", "warm", "ratio"],
        [row],
    )


def remote() -> None:
    with scratch() as folder:
        path, port, origin = folder / "nbd", free_port(), folder / "origin"
        origin.write_bytes(os.urandom(32 * MIB))
        slow = "nbdkit", "-frt64", "-i127.0.0.1", f"-p{port}", "--filter=delay", "file", origin
        flags = "--ram=2M", f"--origin=nbd://127.0.0.1:{port}", "--read-only", f"--nbd=unix:{path}"
        with (
            running(*slow, "rdelay=5ms", ready=port),
            running(COMMAND, "serve", folder / "c", *flags),
        ):
            alone = _random_reads(f"nbd://127.0.0.1:{port}")
            cold, warm = _random_reads(path), _random_reads(path)
            verify(path, origin)
    table(
        "NBD over nbdkit with a delay of 5 ms a read, depth 16",
        ["nbdkit alone, a second", "cold", "warm"],
        [[round(each.rate) for each in (alone, cold, warm)]],
    )
