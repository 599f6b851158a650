"""Reads trees of a mount in parallel, as any program could, so that they become cached."""

import logging
import mmap
import os
import stat
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from tempfile import TemporaryFile
from typing import TypeVar

from zcachefs.cli.progress import progress_bar
from zcachefs.fuse.origin.settings import CACHED_XATTR
from zcachefs.text.units import MIB

log = logging.getLogger("zcachefs")

Result = TypeVar("Result")


class Paths:
    """A queue on disk, since a tree may have millions."""

    def __init__(self) -> None:
        self._file = TemporaryFile()  # noqa: SIM115
        self._read_at = self.count = self.size_bytes = 0

    def add(self, path: bytes, size_bytes: int = 0) -> None:
        os.write(self._file.fileno(), path + b"\0")
        self.count += 1
        self.size_bytes += size_bytes

    def drain(self) -> Iterator[bytes]:
        while block := os.pread(self._file.fileno(), MIB, self._read_at):
            self._read_at += block.rindex(b"\0") + 1
            yield from block.split(b"\0")[:-1]
        self.close()

    def close(self) -> None:
        self._file.close()


class Warming:
    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self.file_count = self.total_bytes = self.unread_count = self._read_bytes = 0
        self.failed: set[bytes] = set()
        self._is_interrupted = False
        self._own = threading.local()

    def survey(self, roots: list[bytes]) -> Paths:
        """The files that lack anything. Looking caches the rest: names, attributes and links."""
        wanted, level = Paths(), Paths()
        self.file_count = self.total_bytes = 0
        for root in roots:
            level.add(root)
        with progress_bar("looking") as show:
            while level.count:
                directories = Paths()
                for path, (mode, size_bytes, cached_bytes) in self._each(_look, level.drain()):
                    if stat.S_ISDIR(mode):
                        directories.add(path)
                    elif stat.S_ISREG(mode):
                        self.file_count += 1
                        self.total_bytes += size_bytes
                        if cached_bytes < size_bytes:
                            wanted.add(path, size_bytes - cached_bytes)
                    show(self.file_count, None)
                level = Paths()
                for path, names in self._each(os.listdir, directories.drain()):
                    for name in names:
                        level.add(os.path.join(path, name))
            level.close()
        return wanted

    def fetch(self, wanted: Paths) -> Paths:
        """Returns those that are still not cached."""
        left, count, self._read_bytes = Paths(), 0, 0
        with progress_bar("fetching") as show:

            def fetch(path: bytes) -> bool:
                return self._fetch(path, lambda: show(self._read_bytes, wanted.size_bytes))

            for path, is_kept in self._each(fetch, wanted.drain()):
                count += 1
                if not is_kept:
                    left.add(path)
        self.unread_count += wanted.count - count
        return left

    def _fetch(self, path: bytes, show: Callable[[], None]) -> bool:
        """Directly, or the kernel's page cache could answer for pieces that flash has lost."""
        buffer = self._own.buffer = getattr(self._own, "buffer", None) or mmap.mmap(-1, MIB)
        fd = os.open(path, os.O_RDONLY | os.O_DIRECT | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            size_bytes, at = os.fstat(fd).st_size, 0
            cached_bytes = int(os.getxattr(fd, CACHED_XATTR))
            if cached_bytes == size_bytes:  # A small file comes with its open.
                self._read_bytes += size_bytes
            while max(cached_bytes, at) < size_bytes and not self._is_interrupted:
                if not (count := os.preadv(fd, [buffer], at)):
                    break
                at += count
                self._read_bytes += count * (size_bytes - cached_bytes) // size_bytes
                show()
            show()
            return cached_bytes == size_bytes or int(os.getxattr(fd, CACHED_XATTR)) == size_bytes
        finally:
            os.close(fd)

    def _each(
        self, job: Callable[[bytes], Result], paths: Iterable[bytes]
    ) -> Iterator[tuple[bytes, Result]]:
        """In any order. A path that fails is told of, and left out from then on."""
        running = dict[Future[Result], bytes]()
        rest = (path for path in paths if path not in self.failed)
        with ThreadPoolExecutor(self._jobs) as pool:
            try:
                while True:
                    for path in islice(rest, 2 * self._jobs - len(running)):
                        running[pool.submit(job, path)] = path
                    if not running:
                        return
                    for done in wait(running, return_when=FIRST_COMPLETED).done:
                        path = running.pop(done)
                        if isinstance(error := done.exception(), OSError):
                            self.failed.add(path)
                            log.error("cannot read %s: %s", os.fsdecode(path), error.strerror)
                        else:
                            yield path, done.result()
            except BaseException:
                self._is_interrupted = True
                pool.shutdown(cancel_futures=True)
                raise


def _look(path: bytes) -> tuple[int, int, int]:
    """The mode, the size, and how much of that is cached."""
    status = os.lstat(path)
    if stat.S_ISLNK(status.st_mode):
        os.readlink(path)
    is_file = stat.S_ISREG(status.st_mode)
    cached_bytes = int(os.getxattr(path, CACHED_XATTR, follow_symlinks=False)) if is_file else 0
    return status.st_mode, status.st_size, cached_bytes
