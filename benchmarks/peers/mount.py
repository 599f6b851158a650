"""The mount beside bindfs and a pyfuse3 file system that keeps a dict. Cold reads need root."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from time import perf_counter

from benchmarks.harness import COMMAND, resident_mib, running, scratch
from benchmarks.peers.turns import Round, contest, timed
from zcachefs.units import MIB

FILES = 9000


@contextmanager
def _mounts(ram: str, *names: str) -> Iterator[dict[Path, int]]:
    with scratch() as folder, ExitStack() as stack:
        for name in ("backing", "bindfs", "dict"):
            (folder / name).mkdir()
        commands: dict[str, list[object]] = {
            "zcachefs": [
                COMMAND,
                "mount",
                "--foreground",
                "--size=2G",
                f"--ram={ram}",
                folder / "c",
            ],
            "bindfs": ["bindfs", "-f", folder / "backing"],
            "dict": [sys.executable, "-m", "benchmarks.peers.dictfs"],
        }
        yield {
            folder / name: stack.enter_context(
                running(*commands[name], folder / name, ready=folder / name)
            ).pid
            for name in names
        }


def _forget_everything() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def _compare(
    title: str, unit: str, mounts: dict[Path, int], work: Callable[[Path, int], Round]
) -> None:
    def turn(path: Path, number: int) -> Round:
        return work(path, number)._replace(resident_mib=resident_mib(mounts[path]))

    contest(title, unit, {path.name: partial(turn, path) for path in mounts})


def small() -> None:
    def create(path: Path, number: int) -> Round:
        def one(at: int) -> None:
            fd = os.open(f"{path}/{number}.{at}", os.O_WRONLY | os.O_CREAT)
            os.write(fd, b"%256d" % at)
            os.close(fd)

        return timed(one, range(FILES))

    def read(path: Path, number: int) -> Round:
        def one(at: int) -> None:
            fd = os.open(f"{path}/{number}.{at}", os.O_RDONLY)
            assert os.read(fd, 4096) == b"%256d" % at
            os.close(fd)

        _forget_everything()
        return timed(one, range(FILES))

    with _mounts("1M", "zcachefs", "dict", "bindfs") as mounts:
        _compare("Mount, 256 B files, create", "a second", mounts, create)
        _compare("Mount, 256 B files, cold read", "a second", mounts, read)


def large() -> None:
    block = os.urandom(MIB)

    def write(path: Path, number: int) -> Round:
        started = perf_counter()
        with open(path / str(number), "wb", 0) as file:
            for _ in range(256):
                file.write(block)
            os.fsync(file.fileno())
        return Round(256 / (perf_counter() - started))

    def read(path: Path, number: int) -> Round:
        _forget_everything()
        started = perf_counter()
        with open(path / str(number), "rb", 0) as file:
            assert all(file.read(MIB) == block for _ in range(256))
        return Round(256 / (perf_counter() - started))

    with _mounts("24M", "zcachefs", "bindfs") as mounts:
        _compare("Mount, a 256 MiB file, write and fsync", "MiB/s", mounts, write)
        _compare("Mount, a 256 MiB file, cold read", "MiB/s", mounts, read)
