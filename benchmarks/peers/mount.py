"""The mount beside bindfs, and pyfuse3 with a dict or with nothing. Cold reads need root."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import COMMAND, cpu_seconds, recache, running, scratch, table
from benchmarks.peers.turns import Round, contest, measured, timed
from zcachefs.text.units import MIB

FILES, READERS = 9000, 8
_IDLE_SECONDS = 10


class Mount(NamedTuple):
    path: Path
    pid: int


@contextmanager
def _mounted(folder: Path, name: str, *flags: str) -> Iterator[Mount]:
    """What it stores lies in the folder, and outlasts it. The flags are for ours."""
    commands: dict[str, list[object]] = {
        "zcachefs": [COMMAND, "mount", "--foreground", "--size=2G", *flags, folder / "c"],
        "bindfs": ["bindfs", "-f", folder / "backing"],
        "dict": [sys.executable, "-m", "benchmarks.peers.dictfs"],
        "nothing": [sys.executable, "-m", "benchmarks.peers.emptyfs"],
    }
    for each in ("backing", name):
        (folder / each).mkdir(exist_ok=True)
    with running(*commands[name], folder / name, ready=folder / name) as process:
        os.stat(folder / name)
        yield Mount(folder / name, process.pid)


@contextmanager
def _mounts(folder: Path, ram: str, *names: str) -> Iterator[list[Mount]]:
    with ExitStack() as stack:
        yield [stack.enter_context(_mounted(folder, name, f"--ram={ram}")) for name in names]


def _forget_everything() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def _compare(
    title: str, unit: str, mounts: list[Mount], work: Callable[[Mount, int], Round]
) -> None:
    contest(title, unit, {mount.path.name: partial(work, mount) for mount in mounts})


def _create(mount: Mount, number: int) -> Round:
    def one(at: int) -> None:
        fd = os.open(f"{mount.path}/{number}.{at}", os.O_WRONLY | os.O_CREAT)
        os.write(fd, b"%256d" % at)
        os.close(fd)

    return timed(one, range(FILES), pid=mount.pid)


def _read_one(prefix: str, at: int) -> None:
    fd = os.open(f"{prefix}.{at}", os.O_RDONLY)
    assert os.read(fd, 4096) == b"%256d" % at
    os.close(fd)


def _read(mount: Mount, number: int) -> Round:
    return timed(partial(_read_one, f"{mount.path}/{number}"), range(FILES), pid=mount.pid)


def _read_share(prefix: str, step: int, first: int) -> None:
    for at in range(first, FILES, step):
        _read_one(prefix, at)


def small() -> None:
    def cold(mount: Mount, number: int) -> Round:
        _forget_everything()
        return _read(mount, number)

    def first(name: str, number: int) -> Round:
        recache(folder / ("c" if name == "zcachefs" else "backing"))
        with _mounted(folder, name, "--ram=1M") as mount:
            result = _read(mount, number)
            seconds[name].append(_read(mount, number))
        return result

    with scratch() as folder:
        with _mounts(folder, "1M", "zcachefs", "dict", "bindfs") as mounts:
            _compare("Mount, 256 B files, create", "a second", mounts, _create)
            _compare("Mount, 256 B files, cold read", "a second", mounts, cold)
        seconds: dict[str, list[Round]] = {"zcachefs": [], "bindfs": [], "nothing": []}
        firsts = {name: partial(first, name) for name in seconds}
        contest("Mount, 256 B files, first read after a remount", "a second", firsts)
        again = {name: rounds.__getitem__ for name, rounds in seconds.items()}
        contest("Mount, 256 B files, second read", "a second", again)


def readers() -> None:
    """From the page cache no reader waits for the device, which is all that eight can save."""

    def turn(count: int, flags: list[str], number: int) -> Round:
        if "--direct" not in flags:
            recache(folder / "c")
        with _mounted(folder, "zcachefs", "--ram=1M", *flags) as mount:
            share = partial(_read_share, f"{mount.path}/0", count)
            return measured(lambda: list(pool.map(share, range(count))), FILES, mount.pid)

    with scratch() as folder, ProcessPoolExecutor(READERS) as pool:
        list(pool.map(int, range(READERS)))
        with _mounted(folder, "zcachefs", "--ram=1M", "--direct") as mount:
            _create(mount, 0)
        contenders = {
            "eight readers": partial(turn, READERS, ["--direct"]),
            "one reader": partial(turn, 1, ["--direct"]),
            "eight, from the page cache": partial(turn, READERS, []),
        }
        contest("Mount, 256 B files, first read, direct I/O", "a second", contenders)


def misses() -> None:
    def look(mount: Mount, number: int) -> Round:
        names = [f"{mount.path}/{number}.{at}" for at in range(100)]
        return timed(lambda at: os.access(names[at % 100], os.F_OK), range(FILES), pid=mount.pid)

    with scratch() as folder, _mounts(folder, "1M", "zcachefs", "bindfs") as mounts:
        _compare("Mount, 100 absent names, over and over", "a second", mounts, look)


def idle() -> None:
    with scratch() as folder, _mounted(folder, "zcachefs") as mount:
        _create(mount, 0)
        _read(mount, 0)
        time.sleep(3)  # For the last barrier.
        before = cpu_seconds(mount.pid)
        time.sleep(_IDLE_SECONDS)
        share = (cpu_seconds(mount.pid) - before) / _IDLE_SECONDS
    table("An idle mount", ["% of a core"], [[100 * share]])


def large() -> None:
    block = os.urandom(MIB)

    def write(mount: Mount, number: int) -> Round:
        def work() -> None:
            with open(mount.path / str(number), "wb", 0) as file:
                for _ in range(256):
                    file.write(block)
                os.fsync(file.fileno())

        return measured(work, 256, mount.pid)

    def read(mount: Mount, number: int) -> Round:
        def work() -> None:
            with open(mount.path / str(number), "rb", 0) as file:
                assert all(file.read(MIB) == block for _ in range(256))

        _forget_everything()
        return measured(work, 256, mount.pid)

    with scratch() as folder:
        with _mounts(folder, "24M", "zcachefs", "bindfs") as mounts:
            _compare("Mount, a 256 MiB file, write and fsync", "MiB/s", mounts, write)
            _compare("Mount, a 256 MiB file, cold read", "MiB/s", mounts, read)
        with (
            _mounted(folder, "zcachefs", "--ram=24M", "--direct") as ours,
            _mounted(folder, "bindfs") as theirs,
        ):
            _compare("Mount, a 256 MiB file, cold read, direct I/O", "MiB/s", [ours, theirs], read)
