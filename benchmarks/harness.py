"""What the benchmarks share: scratch space, services, replays and tables."""

import ctypes
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.policies.admission import Budget
from zcachefs.replay.driver import replay
from zcachefs.replay.figures import Figures
from zcachefs.replay.requests import Workload
from zcachefs.replay.workloads import open_workload
from zcachefs.service.client import Client
from zcachefs.service.mounts import mount_at
from zcachefs.text.units import MIB, parse_size

COMMAND = str(Path(sys.executable).parent / "zcachefs")
TRACES = Path(
    os.environ.get("ZCACHEFS_TRACES", Path(__file__).resolve().parents[2] / "shared/traces")
)
CLOUDPHYSICS = str(TRACES / "cloudphysics.oracleGeneral.bin")
ORM_BUSY = str(TRACES / "orm-busy.twitter.csv.gz")
_PACKAGES = {"bwrap": "bubblewrap"}


@contextmanager
def scratch() -> Iterator[Path]:
    """Under $TMPDIR, whose file system is the one measured."""
    with tempfile.TemporaryDirectory(prefix="zcachefs-benchmark-") as folder:
        yield Path(folder)


def need_programs(*names: str) -> None:
    """Installs the Debian package of each that is missing."""
    if missing := [_PACKAGES.get(name, name) for name in names if not shutil.which(name)]:
        if os.geteuid():
            raise SystemExit(f"install them with: sudo apt-get install {' '.join(missing)}")
        for command in (["update"], ["install", "-y", "--no-install-recommends", *missing]):
            subprocess.run(["apt-get", *command], check=True, stdout=subprocess.DEVNULL)


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown."""
    print(f"\n{title}\n\n| {' | '.join(headers)} |\n|{' --- |' * len(headers)}")
    for row in rows:
        cells = (
            f"{cell:.4g}" if isinstance(cell, float) else "-" if cell is None else str(cell)
            for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def proc_field(pid: int, file: str, name: str) -> int:
    return int(Path(f"/proc/{pid}/{file}").read_text().split(f"{name}:")[1].split()[0])


def resident_mib(pid: int, field: str = "VmRSS") -> float:
    return proc_field(pid, "status", field) / 1024


def cpu_seconds(pid: int = 0) -> float:
    """Of all its threads, in the kernel too; by default, this process's."""
    clock = ctypes.c_int()
    if code := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(code, os.strerror(code))
    return time.clock_gettime(clock.value)


def uncache(*paths: Path) -> None:
    """Drop these files, and all under these folders, from the page cache."""
    os.sync()
    for file in _files_under(paths):
        with open(file, "rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def recache(*paths: Path) -> None:
    """The reverse. A virtual machine may give idle page cache back to its host at any time."""
    for file in _files_under(paths):
        with suppress(FileNotFoundError), open(file, "rb", 0) as opened:
            for start, end in stretches_of(opened.fileno()):
                for at in range(start, end, MIB):
                    os.pread(opened.fileno(), min(MIB, end - at), at)


def stretches_of(fd: int) -> Iterator[tuple[int, int]]:
    """Between its holes."""
    end = 0
    with suppress(OSError):
        while True:
            start = os.lseek(fd, end, os.SEEK_DATA)
            yield start, (end := os.lseek(fd, start, os.SEEK_HOLE))


def _files_under(paths: Iterable[Path]) -> list[Path]:
    found = (each for path in paths for each in (path.rglob("*") if path.is_dir() else [path]))
    return [each for each in found if each.is_file()]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def running(*command: object, ready: Path | int | None = None) -> Iterator["subprocess.Popen[str]"]:
    """A server, from when its socket, port or mount is there. Without `ready`, it is ours."""
    words = list(map(str, command))
    with subprocess.Popen(
        words, stderr=subprocess.PIPE if ready is None else None, text=True
    ) as process:
        try:
            if process.stderr and not any("serving" in line for line in process.stderr):
                raise SystemExit(f"{' '.join(words)} failed")
            while ready is not None and not _is_ready(ready):
                if process.poll() is not None:
                    raise SystemExit(f"{' '.join(words)} failed")
                time.sleep(0.01)
            yield process
        finally:
            if isinstance(ready, Path) and mount_at(str(ready)):
                subprocess.run(["fusermount3", "-uz", ready])
            process.terminate()
            process.communicate()


def _is_ready(where: Path | int) -> bool:
    if isinstance(where, Path):
        return where.is_socket() or mount_at(str(where)) is not None
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", where)) == 0


def ask(device: Path, command: str) -> Any:
    client = Client.of_device(str(device))
    assert client is not None
    with client:
        return client.ask(command)


class Run(NamedTuple):
    trace: str | Workload
    size: str
    ram: str
    policy: str = "region"
    options: Mapping[str, object] = {}
    warmup: int = 0
    budget: str | None = None
    object_size: str | None = None
    zone_size: int | None = None
    zone_capacity: int | None = None


def workload_of(run: Run) -> Workload:
    if not isinstance(run.trace, str):
        return run.trace
    object_bytes = parse_size(run.object_size) if run.object_size else None
    return open_workload(run.trace, cache_bytes=parse_size(run.size), object_bytes=object_bytes)


def play(run: Run) -> Figures:
    size = parse_size(run.size)
    workload = workload_of(run)
    budget = Budget.parse(run.budget) if run.budget else None
    wanted = FormatOptions(size, run.zone_size, run.zone_capacity, run.policy, run.options)
    return replay(
        workload, wanted, RunOptions(parse_size(run.ram), write_budget=budget), run.warmup
    )


def play_all(runs: Iterable[Run]) -> Iterator[Figures]:
    """Side by side: these figures are counts, which the machine's load does not change."""
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        yield from pool.map(play, runs)


def chosen(parts: Mapping[str, Any], description: str | None) -> None:
    """Run the parts that the command line names, or all."""
    names = sys.argv[1:] or list(parts)
    if not parts.keys() >= set(names):
        print(f"{description}\nparts: {' '.join(parts)}")
        raise SystemExit(0 if "--help" in names else 2)
    for name in names:
        parts[name]()
