"""The mount's wear, use of space and memory, and how a full cache comes back."""

import os
import signal
import subprocess
import time
from multiprocessing import get_context
from multiprocessing.queues import SimpleQueue
from pathlib import Path
from random import Random
from typing import Any

from benchmarks.harness import (
    COMMAND,
    ask,
    chosen,
    proc_field,
    resident_mib,
    running,
    scratch,
    table,
    uncache,
)
from zcachefs import Cache
from zcachefs.text.units import GIB, KIB, MIB

MOUNT = COMMAND, "mount", "--foreground", "--ram=64M"


def wear() -> None:
    random, noise, sizes = Random(1), os.urandom(5 * MIB), dict[str, int]()
    with scratch() as folder, running(*MOUNT, folder / "c", folder / "m", "--size=1G") as mount:
        while sum(sizes.values()) < 3 * GIB:
            name = str(len(sizes))
            sizes[name] = int(16 * KIB * 256 ** random.random())
            (folder / "m" / name).write_bytes(noise[int(name) :][: sizes[name]])
        ask(folder / "c", "sync")
        stats, kernel = ask(folder / "c", "stats"), proc_field(mount.pid, "io", "\nwrite_bytes")
        readable = {name for name in sizes if (folder / "m" / name).exists()}
        for name in readable:
            assert (folder / "m" / name).read_bytes() == noise[int(name) :][: sizes[name]]
        row = [stats["write_amplification"], kernel / stats["device_bytes_written"]]
        row += [
            sum(map(sizes.__getitem__, readable)) / GIB,
            set(os.listdir(folder / "m")) == readable,
        ]
        row += [resident_mib(mount.pid, "VmHWM")]
    headers = ["WA", "kernel's count / ours", "readable share", "ls agrees", "peak MiB"]
    table("3 GiB of files from 16 KiB to 4 MiB, through 1 GiB", headers, [row])


def memory() -> None:
    rows = []
    with scratch() as folder, running(*MOUNT, folder / "c", folder / "m", "--size=8G") as mount:

        def measure(what: str) -> None:
            index = ask(folder / "c", "stats")["index_bytes"] / MIB
            rows.append([what, resident_mib(mount.pid), resident_mib(mount.pid, "VmHWM"), index])

        script = "head -c 2G /dev/zero > m/big && head -c 2G /dev/zero | cmp - m/big"
        subprocess.run(script, shell=True, check=True, cwd=folder)
        measure("a 2 GiB file")
        for number in range(500_000):
            with open(f"{folder}/m/{number}", "wb", 0) as file:
                file.write(bytes(16 * KIB + 500))
        measure("then 500,000 files, which evict each other")
    table("Memory with --ram 64M", ["after", "resident MiB", "peak MiB", "index MiB"], rows)


def recovery() -> None:
    rows = []
    with scratch() as folder:
        image, value = folder / "c", os.urandom(4 * KIB)
        with Cache(image, size="8G") as cache:
            for number in range(2_150_000):
                cache.set(b"%d" % number, value)
            before = cache.stats()
        for ending in ("a clean stop", "kill -9"):
            if ending == "kill -9":
                context = get_context("spawn")
                queue = context.SimpleQueue()
                writer = context.Process(target=_write_and_die, args=(image, queue))
                writer.start()
                before = queue.get()
                writer.join()
            uncache(image)
            started = time.perf_counter()
            with running(*MOUNT, image, folder / "m"):
                seconds, after = time.perf_counter() - started, ask(image, "stats")
            rows.append([ending, before["objects"], after["objects"] / before["objects"], seconds])
    headers = ["after", "objects", "share that survives", "seconds to ready"]
    table("A full 8 GiB cache of 4 KiB values, page cache cold", headers, rows)


def _write_and_die(image: Path, queue: "SimpleQueue[dict[str, Any]]") -> None:
    """Nearly the worst case: a checkpoint comes after 40 times its own size, here 1.8 GiB."""
    cache, value = Cache(image), os.urandom(4 * KIB)
    for number in range(400_000):
        cache.set(b"new%d" % number, value)
    queue.put(cache.stats())
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    chosen({"wear": wear, "memory": memory, "recovery": recovery}, __doc__)
