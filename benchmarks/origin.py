"""A mount in front of a slow directory, beside rclone's and the directory itself. Needs root.

The slow directory is tests/slowfs.py, which waits 2 ms a call. Every byte read is compared.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from benchmarks.harness import (
    COMMAND,
    ask,
    chosen,
    need_programs,
    recache,
    resident_mib,
    running,
    scratch,
    table,
    uncache,
)
from benchmarks.peers.turns import Round, contest, measured
from tests.slowfs import slow_origin
from tests.sshfs import sshfs_origin
from zcachefs.text.units import GIB, KIB, MIB

READERS = 8
_FILES_A_DIRECTORY = 1000
_IN_MEMORY = "a tenth of them, just read"
_NOISE = Random(0).randbytes(8 * MIB)


class File(NamedTuple):
    name: str
    start: int
    size_bytes: int

    @property
    def contents(self) -> bytes:
        return _NOISE[self.start : self.start + self.size_bytes]


class Mount(NamedTuple):
    path: Path
    pid: int


def _make_tree(root: Path, count: int, least_bytes: int, most_bytes: int) -> list[File]:
    random, files = Random(1), []
    for number in range(count):
        name = f"{number // _FILES_A_DIRECTORY}/{number}.jpg"
        files.append(File(name, random.randrange(MIB), random.randint(least_bytes, most_bytes)))
        if number % _FILES_A_DIRECTORY == 0:
            (root / name).parent.mkdir(parents=True)
        (root / name).write_bytes(files[-1].contents)
    os.sync()
    return files


def _read_share(root: Path, files: Sequence[File]) -> None:
    for file in files:
        with open(f"{root}/{file.name}", "rb") as opened:
            assert opened.read() == file.contents


def _pass(mount: Mount, files: list[File], seed: int) -> Round:
    """In a new order each time, as a training run reads."""
    order = Random(seed).sample(files, len(files))
    shares = [order[first::READERS] for first in range(READERS)]
    with ProcessPoolExecutor(READERS) as pool:
        list(pool.map(int, range(READERS)))
        read = partial(_read_share, mount.path)
        return measured(lambda: list(pool.map(read, shares)), len(files), mount.pid)


@contextmanager
def _ours(folder: Path, origin: Path, *flags: str) -> Iterator[Mount]:
    path = folder / "zcachefs"
    command = COMMAND, "mount", "--foreground", folder / "cache.img", path, "--origin", origin
    with running(*command, *flags) as process:
        yield Mount(path, process.pid)


@contextmanager
def _rclone(folder: Path, origin: Path) -> Iterator[Mount]:
    """It is told to trust what it has for as long as we do."""
    path = folder / "rclone"
    path.mkdir(exist_ok=True)
    flags = (
        "--vfs-cache-mode=full",
        "--dir-cache-time=1000h",
        "--vfs-cache-max-age=1000h",
        "--vfs-fast-fingerprint",
    )
    places = f"--cache-dir={folder / 'rclone.cache'}", "--config=/dev/null", "--quiet"
    with running("rclone", "mount", origin, path, *flags, *places, ready=path) as process:
        yield Mount(path, process.pid)


def _forget(folder: Path) -> None:
    """All that the kernel has of files, but for the backing directory's."""
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")
    recache(folder / "backing")


def small() -> None:
    need_programs("rclone")
    with scratch() as folder:
        files = _make_tree(folder / "backing", 100_000, KIB, 100 * KIB)
        origin, rows = folder / "slow", []
        ours = partial(_ours, folder, origin, "--size=8G", "--revalidate=never")
        again = ["first", "second", _IN_MEMORY]
        sides: list[tuple[str, Callable[[], AbstractContextManager[Mount]], list[str]]] = [
            ("zcachefs", ours, again),
            ("zcachefs", ours, ["after a remount"]),
            (
                "zcachefs, `--revalidate 0`",
                partial(_ours, folder, origin),
                ["after a remount", "second"],
            ),
            ("the origin itself", partial(_itself, origin), ["first"]),
            ("rclone", partial(_rclone, folder, origin), again),
        ]
        with slow_origin(folder / "backing", origin) as control:
            for name, mounting, passes in sides:
                _forget(folder)
                with mounting() as mount:
                    for seed, which in enumerate(passes):
                        some = files[::10] if which == _IN_MEMORY else files
                        if some is not files:
                            _pass(mount, some, 0)
                        calls = control.calls
                        done = _pass(mount, some, seed)
                        each = (control.calls - calls) / len(some)
                        cpu_us = done.cpu_us if mount.pid else None
                        rows.append([name, which, f"{done.rate:,.0f}", each, cpu_us])
    headers = ["", "pass", "files a second", "origin calls a file", "CPU us"]
    table("100,000 files of 1 to 100 KiB, eight readers", headers, rows)


@contextmanager
def _itself(origin: Path) -> Iterator[Mount]:
    yield Mount(origin, 0)


def large() -> None:
    def read(mount: Mount) -> Round:
        def work() -> None:
            with open(mount.path / "large", "rb", 0) as file:
                for at in range(0, GIB, MIB):
                    assert file.read(MIB) == blocks[at // MIB % len(blocks)]

        return measured(work, GIB // MIB, mount.pid)

    def remounted(
        mounting: Callable[[], AbstractContextManager[Mount]], kept: Path, _: int
    ) -> Round:
        recache(kept)
        with mounting() as mount:
            return read(mount)

    need_programs("rclone")
    blocks = [_NOISE[at : at + MIB] for at in range(0, 7 * MIB, MIB)]
    with scratch() as folder:
        (folder / "backing").mkdir()
        with open(folder / "backing" / "large", "wb") as file:
            file.writelines(blocks[at % len(blocks)] for at in range(GIB // MIB))
        origin = folder / "slow"
        ours = partial(_ours, folder, origin, "--size=2G", "--revalidate=never")
        theirs = partial(_rclone, folder, origin)
        with slow_origin(folder / "backing", origin):
            with ours() as our_mount, theirs() as their_mount:
                mounts = {"zcachefs": our_mount, "rclone": their_mount}
                rows = [
                    [name, f"{read(mount).rate:,.0f}"]
                    for name, mount in (mounts | {"the origin itself": Mount(origin, 0)}).items()
                ]
                table("A cold 1 GiB file", ["", "MiB/s"], rows)
                again = {name: lambda _, m=mount: read(m) for name, mount in mounts.items()}
                contest("A warm 1 GiB file, read again", "MiB/s", again)
            contenders = {
                "zcachefs": partial(remounted, ours, folder / "cache.img"),
                "zcachefs, `--revalidate 0`": partial(
                    remounted, partial(_ours, folder, origin), folder / "cache.img"
                ),
                "rclone": partial(remounted, theirs, folder / "rclone.cache"),
            }
            contest("A warm 1 GiB file, after a remount", "MiB/s", contenders)


def shuffled() -> None:
    rows = []
    for title, count, most_bytes in (
        ("1 to 100 KiB", 20_765, 100 * KIB),
        ("to 2 MiB", 1024, 2 * MIB),
    ):
        with scratch() as folder:
            files = _make_tree(folder / "backing", count, KIB, most_bytes)
            total_bytes, origin = sum(file.size_bytes for file in files), folder / "slow"
            with (
                slow_origin(folder / "backing", origin) as control,
                _ours(folder, origin, "--size=512M", "--revalidate=never") as mount,
            ):
                for number in range(1, 6):
                    _forget(folder)
                    before, read_bytes = ask(folder / "cache.img", "stats"), control.read_bytes
                    _pass(mount, files, number)
                    after = ask(folder / "cache.img", "stats")
                    device, user = (
                        after[f"{whose}_bytes_written"] - before[f"{whose}_bytes_written"]
                        for whose in ("device", "user")
                    )
                    share = 1 - (control.read_bytes - read_bytes) / total_bytes
                    rows.append([title, number, share, device / user, after["write_amplification"]])
    headers = ["files", "pass", "share of bytes from the cache", "WA", "WA so far"]
    table("Shuffled passes over 1 GiB, with a cache of 512 MiB", headers, rows)


def million() -> None:
    """The origin is local here, since only the cache's own memory and start are measured."""

    def read_all(mount: Mount) -> list[object]:
        before = ask(folder / "cache.img", "stats")
        assert sum(len(names) for *_, names in os.walk(mount.path)) == len(files)
        rate, after = _pass(mount, files, 0).rate, ask(folder / "cache.img", "stats")
        fetched_mib = (after["bytes_from_origin"] - before["bytes_from_origin"]) / MIB
        peak_mib = resident_mib(mount.pid, "VmHWM")
        return [peak_mib, after["index_bytes"] / MIB, f"{rate:,.0f}", fetched_mib]

    rows = []
    with scratch() as folder:
        files = _make_tree(folder / "backing", 1_000_000, 100, 400)
        flags = "--size=2G", "--ram=64M", "--revalidate=never"
        for title in ("empty", "after a restart, page cache cold"):
            started = time.perf_counter()
            with _ours(folder, folder / "backing", *flags) as mount:
                rows.append([title, time.perf_counter() - started, *read_all(mount)])
            uncache(folder / "cache.img")
    headers = ["", "s to mount", "peak MiB", "index MiB", "files a second", "MiB from the origin"]
    table("A million files of 100 to 400 bytes, listed and read, with --ram 64M", headers, rows)


def sshfs() -> None:
    rows = []
    with scratch() as folder:
        files = _make_tree(folder / "backing", 20_000, KIB, 100 * KIB)
        origin = folder / "sshfs"
        with sshfs_origin(folder / "backing", origin):
            rows.append(["sshfs itself", f"{_pass(Mount(origin, 0), files, 0).rate:,.0f}"])
            for name, revalidate in (("first pass", "never"), ("warm", "never"), ("warm", "0")):
                _forget(folder)
                with _ours(folder, origin, "--size=2G", f"--revalidate={revalidate}") as mount:
                    rate = _pass(mount, files, 0).rate
                rows.append([f"{name}, `--revalidate {revalidate}`", f"{rate:,.0f}"])
    table("20,000 files of 1 to 100 KiB on sshfs, eight readers", ["", "files a second"], rows)


if __name__ == "__main__":
    parts = (small, large, shuffled, million, sshfs)
    chosen({part.__name__: part for part in parts}, __doc__)
