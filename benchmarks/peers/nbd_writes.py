"""Writes through the NBD front: their rate beside nbdkit's, and their cost in flash."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from time import perf_counter

from benchmarks.harness import COMMAND, ask, cpu_seconds, running, scratch, table
from benchmarks.peers.fio import fio
from benchmarks.peers.nbd import uri_of, verify
from benchmarks.peers.turns import Round, contest
from zcachefs.text.units import GIB, MIB

_SECONDS = 4


@contextmanager
def _serving(folder: Path, *flags: str) -> Iterator[int]:
    """A cache of a quarter of the usual origin, so that it is soon full. Gives the process's id."""
    served = "--origin", folder / "origin", f"--nbd=unix:{folder}/zcachefs", *flags
    with running(COMMAND, "serve", folder / "c", "--size=256M", "--ram=16M", *served) as process:
        yield process.pid


def _sparse(path: Path, size_bytes: int) -> None:
    path.touch()
    os.truncate(path, size_bytes)


def _random_writes(path: Path, depth: int, *flags: str) -> Round:
    pattern = "--rw=randwrite", "--bs=4k", "--norandommap", f"--iodepth={depth}"
    return fio("--ioengine=nbd", f"--uri={uri_of(path)}", *pattern, *flags)


def _turn(path: Path, pid: int, depth: int, number: int) -> Round:
    os.sync()
    cpu_before, limits = cpu_seconds(pid), (f"--runtime={_SECONDS}", "--time_based")
    result = _random_writes(path, depth, *limits, f"--randseed={number}")
    return result._replace(cpu_us=1e6 * (cpu_seconds(pid) - cpu_before) / (result.rate * _SECONDS))


def compare() -> None:
    """Each side first writes all of its origin, so neither is timed allocating blocks."""
    with scratch() as folder, ExitStack() as stack:
        for name in ("origin", "theirs"):
            _sparse(folder / name, GIB)
        cache = "--filter=cache", "file", folder / "theirs", "cache=writethrough"
        nbdkit = running("nbdkit", "-fU", folder / "nbdkit", *cache, ready=folder / "nbdkit")
        pids = {"zcachefs": stack.enter_context(_serving(folder))}
        pids["nbdkit"] = stack.enter_context(nbdkit).pid
        for name in pids:
            fio("--ioengine=nbd", f"--uri={uri_of(folder / name)}", "--rw=randwrite")
        for depth in (16, 1):
            turns = {name: partial(_turn, folder / name, pid, depth) for name, pid in pids.items()}
            contest(f"NBD, random 4 KiB writes over 1 GiB, depth {depth}", "a second", turns)
        verify(folder / "zcachefs", folder / "origin")


def wear() -> None:
    loads = {
        "150 a second over 1 GiB": (GIB, 150, ()),
        "the same, --write-around": (GIB, 150, ("--write-around",)),
        "150 a second over 1 TiB": (1024 * GIB, 150, ()),
        "20 a second over 1 GiB": (GIB, 20, ()),
        "flat out over 1 GiB": (GIB, 0, ()),
    }
    rows = []
    for name, (size_bytes, rate, flags) in loads.items():
        with scratch() as folder:
            _sparse(folder / "origin", size_bytes)
            with _serving(folder, *flags):
                before = ask(folder / "c", "stats")
                limits = "--runtime=20", "--time_based", f"--rate_iops={rate}"
                _random_writes(folder / "zcachefs", 1 if rate else 16, *limits)
                ask(folder / "c", "sync")
                after = ask(folder / "c", "stats")
        user, device = (
            after[field] - before[field] for field in ("user_bytes_written", "device_bytes_written")
        )
        journal = after["written"]["journal"] - before["written"]["journal"]
        rows.append([name, journal / user, device / user])
    table("NBD, random 4 KiB writes: flash bytes for each", ["", "journal", "all"], rows)


def holes() -> None:
    rows = []
    for size_bytes in (GIB, 1024 * GIB):
        with scratch() as folder:
            _sparse(folder / "origin", size_bytes)
            uri = uri_of(folder / "zcachefs")
            with _serving(folder):
                before = ask(folder / "c", "stats")["device_bytes_written"]
                subprocess.run(["nbdcopy", uri, "null:"], check=True)
                copied = ask(folder / "c", "stats")["device_bytes_written"] - before
                _random_writes(folder / "zcachefs", 16, "--number_ios=1000")
                started = perf_counter()
                fio("--ioengine=nbd", f"--uri={uri}", "--rw=trim", "--bs=1G")
                seconds = perf_counter() - started
                assert ask(folder / "c", "stats")["objects"] == 0
        rows.append([size_bytes // GIB, copied / MIB, seconds])
    headers = [
        "GiB",
        "MiB of flash for nbdcopy",
        "seconds to trim it all, with 1,000 blocks cached",
    ]
    table("NBD, an empty origin", headers, rows)
