"""What names and attributes cost on the mount, and how long a large directory takes to list."""

import os
import stat
import subprocess
import sysconfig
import time
from collections.abc import Callable
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from random import Random

from benchmarks.harness import (
    COMMAND,
    ask,
    chosen,
    need_programs,
    resident_mib,
    running,
    scratch,
    table,
)
from zcachefs import Cache
from zcachefs.cache.attributes import Attributes
from zcachefs.cache.opening import open_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.policies.registry import built_in_names
from zcachefs.text.units import GIB, MIB

MOUNT = COMMAND, "mount", "--foreground", "--ram=64M"
LISTED_FILES = 1_000_000
TINY = bytes(100)

CHANGES: dict[str, Callable[[str], object]] = {
    "utime": os.utime,
    "chmod": lambda path: os.chmod(path, 0o600),
    "setxattr": lambda path: os.setxattr(path, "user.etag", b"0123456789abcdef"),
    "link": lambda path: os.link(path, path + ".link"),
    "rename": lambda path: os.rename(path, path + ".new"),
    "unlink of a link": lambda path: os.unlink(path + ".link"),
}


def _device_bytes(image: Path) -> int:
    ask(image, "sync")
    return int(ask(image, "stats")["device_bytes_written"])


def changes() -> None:
    rows, count = [], 500
    for size in (5_000, 60_000, 1_000_000):
        with scratch() as folder:
            image, value = folder / "c", os.urandom(size)
            with Cache(image, size="1G") as cache:
                for number in range(count):
                    cache.set(b"%d" % number, value)
            with running(*MOUNT, image, folder / "m"):
                rows.append([size])
                for change in CHANGES.values():
                    before = _device_bytes(image)
                    for number in range(count):
                        change(f"{folder}/m/{number}")
                    rows[-1].append((_device_bytes(image) - before) // count)
    table("Device bytes for each change, in turn, to 500 files", ["file bytes", *CHANGES], rows)


def rsync() -> None:
    need_programs("rsync")
    source, rows = sysconfig.get_path("stdlib"), []
    for policy in built_in_names():
        with scratch() as folder:
            image = folder / "c"
            with running(*MOUNT, image, folder / "m", "--size=1G", f"--policy={policy}"):
                before = _device_bytes(image)
                skipped = "--exclude=__pycache__", "--exclude=site-packages", "--exclude=*.a"
                subprocess.run(["rsync", "-a", *skipped, f"{source}/", folder / "m"], check=True)
                written, stats = _device_bytes(image) - before, ask(image, "stats")
                user_bytes = stats["user_bytes_written"]
                rows.append([policy, stats["sets"], user_bytes / MIB, written / user_bytes])
    table("rsync -a of Python's library", ["policy", "files", "MiB", "WA"], rows)


def listing() -> None:
    rows = []
    for policy in built_in_names():
        with scratch() as folder:
            _fill(folder / "c", policy)
            with running(*MOUNT, folder / "c", folder / "m") as mount:
                rows.append([policy, *_list_beside_a_reader(folder / "m"), resident_mib(mount.pid)])
    headers = ["policy", "files", "seconds", "reads meanwhile", "the longest, ms", "resident MiB"]
    table("The first listing of a directory after a mount", headers, rows)


def relisting() -> None:
    rows = []
    for policy in built_in_names():
        with scratch() as folder:
            _fill(folder / "c", policy)
            with running(*MOUNT, folder / "c", folder / "m"):
                os.listdir(folder / "m")
                _write_until_it_evicts(folder / "c", folder / "m" / "large")
                count, seconds, _, longest_ms = _list_beside_a_reader(folder / "m")
                rows.append([policy, count - 1, seconds, longest_ms])
    headers = ["policy", "files", "seconds", "the longest read, ms"]
    table("The second listing, once large files have filled the cache", headers, rows)


def _write_until_it_evicts(image: Path, path: Path) -> None:
    """`hierarchical` gives large files none of its zones, so this may end without."""
    path.mkdir()
    for number in range(2 * GIB // (4 * MIB)):
        (path / str(number)).write_bytes(bytes(4 * MIB))
        if ask(image, "stats")["objects"] < LISTED_FILES:
            return


def _fill(image: Path, policy: str) -> None:
    """With the records that the mount would write. Each is read, or `filter` would not keep it."""
    cache = open_cache(str(image), FormatOptions(GIB, policy=policy), RunOptions(64 * MIB))
    for number in range(LISTED_FILES):
        attributes = Attributes.default(stat.S_IFREG | 0o644, time.time_ns())
        meta = attributes.replace(number=cache.engine.sequence.take()).encode()
        cache.set(cache.root, b"file%d" % number, TINY, 0, meta)
        cache.get(cache.root, b"file%d" % number)
    cache.close()


def _list_beside_a_reader(path: Path) -> list[float]:
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    reader = context.Process(target=_read_until_told, args=(path, theirs))
    reader.start()
    ours.recv()
    started = time.perf_counter()
    count = len(os.listdir(path))
    seconds = time.perf_counter() - started
    ours.send(None)
    waits = ours.recv()
    reader.join()
    return [count, seconds, len(waits), 1000 * max(waits)]


def _read_until_told(path: Path, connection: Connection) -> None:
    """A file of that directory every 10 ms, from its lookup to its close."""
    random, waits = Random(1), []
    connection.send(None)
    while not connection.poll(0.01):
        started = time.perf_counter()
        try:
            assert (path / f"file{random.randrange(LISTED_FILES)}").read_bytes() == TINY
        except FileNotFoundError:
            continue
        finally:
            waits.append(time.perf_counter() - started)
    connection.send(waits)


if __name__ == "__main__":
    chosen(
        {"changes": changes, "rsync": rsync, "listing": listing, "relisting": relisting}, __doc__
    )
