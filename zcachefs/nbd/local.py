"""An origin that is a disk or an image of this machine, and how to know it again."""

import errno
import fcntl
import logging
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from zcachefs.errors import InUseError, UsageError, start_error
from zcachefs.nbd.origin import DATA, HOLE, Extent, Read, vouched_identity
from zcachefs.nbd.stamps import (
    DeviceStamps,
    LocalFileStamps,
    NetworkFileStamps,
    Stamps,
    sysfs_folder,
)
from zcachefs.nbd.watch import LocalWatch
from zcachefs.syscalls.fallocate import PUNCH_HOLE, ZERO_RANGE, fallocate
from zcachefs.syscalls.image_locks import lock_image
from zcachefs.syscalls.mount_table import mount_of

log = logging.getLogger("zcachefs")

_SYSFS_NAMES = ("wwid", "serial", "device/wwid", "dm/uuid", "loop/backing_file", "start")
_BUFFERING = ("ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "tmpfs", "overlay")
_LOCAL = (*_BUFFERING, "zfs", "bcachefs", "ramfs", "squashfs", "erofs", "iso9660")
"""Only this kernel writes these file systems, and it knows a file's ctime without asking."""
_IN_MEMORY = ("tmpfs", "ramfs")
"""On these a write through a mapping may leave the ctime as it was."""


class LocalOrigin:
    """An `Origin`."""

    late_write_seconds = 0.0

    def __init__(
        self, path: str, cache_path: str, label: str | None = None, *, read_only: bool
    ) -> None:
        """With a `label`, the user vouches that nothing writes it where we cannot see that."""
        self.name = path
        self.read_only = read_only
        self._label = label
        self.on_break: Callable[[], None] = lambda: None
        try:
            mode = os.stat(path).st_mode
            self._is_file = stat.S_ISREG(mode)
            if not self._is_file and not stat.S_ISBLK(mode):
                raise UsageError(f"origin {path} is neither a file nor a block device")
            if os.path.exists(cache_path) and os.path.samefile(path, cache_path):
                raise UsageError(f"{path} cannot be both the cache and its origin")
            self._access = os.O_RDONLY if read_only else os.O_RDWR
            self._fd = os.open(path, self._access | (0 if self._is_file else os.O_EXCL))
        except OSError as error:
            raise start_error(f"cannot open origin {path}", error) from None
        with ExitStack() as on_failure:
            on_failure.callback(os.close, self._fd)
            if not self._lock():
                raise InUseError(f"origin {path} is in use by another process")
            self.size_bytes = os.lseek(self._fd, 0, os.SEEK_END)
            kind = mount.kind if (mount := mount_of(self._fd)) else ""
            self.is_buffered = not self._is_file or kind in _BUFFERING
            self._is_local_file = self._is_file and kind in _LOCAL
            self._lacks_ctime = not self._is_file or kind in _IN_MEMORY
            self._is_locked = True
            try:
                stamps = self._stamps()
                self.watch = LocalWatch(self._fd, path, stamps, self._renew, is_vouched=bool(label))
            except OSError as error:
                raise start_error(f"cannot watch origin {path}", error) from None
            on_failure.pop_all()

    @property
    def hides_changes(self) -> bool:
        return self._lacks_ctime and not self._label

    @property
    def identity(self) -> str:
        if self._label:
            return vouched_identity(self._label, self.size_bytes)
        status = os.fstat(self._fd)
        facts: list[object] = [self.name, self.size_bytes, status.st_rdev or status.st_ino]
        for name in () if self._is_file else _SYSFS_NAMES:
            with suppress(OSError):
                facts.append((sysfs_folder(status.st_rdev) / name).read_bytes())
        return ascii(facts)

    @property
    def changed_ns(self) -> int:
        """Its ctime, which unlike mtime cannot be set back. A block device has no such time."""
        return os.fstat(self._fd).st_ctime_ns if self._is_file else 0

    def read(self, offset: int, length: int) -> bytes:
        return self._read(self._fd, offset, length)

    @contextmanager
    def reading_afresh(self) -> Iterator[Read]:
        """A network file is opened again, since ours may have been replaced with no sign."""
        self._forget_pages()
        if self._is_local_file or not self._is_file:
            yield self.read
        else:
            with open(self.name, "rb", buffering=0) as file:
                yield partial(self._read, file.fileno())

    def write(self, offset: int, data: bytes) -> None:
        done = 0
        self.watch.begin_write()
        try:
            while done < len(data):
                done += os.pwrite(self._fd, data[done:], offset + done)
        finally:
            self.watch.end_write()

    def trim(self, offset: int, length: int) -> None:
        self._allocate(PUNCH_HOLE, offset, length)

    def zero(self, offset: int, length: int, *, may_trim: bool, fast: bool) -> bool:
        if may_trim and self._allocate(PUNCH_HOLE, offset, length):
            return True
        may_be_slow = not self._is_file  # For a disk that cannot do it, the kernel writes zeros.
        return not (fast and may_be_slow) and self._allocate(ZERO_RANGE, offset, length)

    def extents(self, offset: int, length: int, most: int) -> list[Extent]:
        self.watch.look()  # Another file may have taken its place.
        found: list[Extent] = []
        end = offset + length
        while self._is_file and offset < end and len(found) < most:
            if (stop := self._seek(offset, os.SEEK_DATA)) > offset:
                state = HOLE
            elif (stop := self._seek(offset, os.SEEK_HOLE)) > offset:
                state = DATA
            else:  # It has just changed, or become shorter.
                break
            found.append((min(stop, end) - offset, state))
            offset = stop
        return found or [(length, DATA)]

    def flush(self, *, with_times: bool = False) -> None:
        """Even if it is read-only: an earlier run may have left writes in the kernel's memory."""
        try:
            self.watch.flush_with(partial(os.fsync if with_times else os.fdatasync, self._fd))
        except OSError as error:
            if not (self.read_only and error.errno in (errno.EINVAL, errno.EROFS)):
                raise

    def hurry(self) -> None:
        """Only the kernel can end a wait for it."""

    def close(self) -> None:
        self.watch.close()
        os.close(self._fd)

    def _read(self, fd: int, offset: int, length: int) -> bytes:
        data = os.pread(fd, length, offset)
        while len(data) < length:
            if not (more := os.pread(fd, length - len(data), offset + len(data))):
                raise OSError(errno.EIO, f"{self.name} has become shorter")
            data += more
        return data

    def _forget_pages(self) -> None:
        """Drop the kernel's copy of an origin that can change beneath it."""
        if not self._is_local_file:
            os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def _stamps(self) -> Stamps:
        if not self._is_file:
            return DeviceStamps(self._fd)
        return (LocalFileStamps if self._is_local_file else NetworkFileStamps)(self._fd, self.name)

    def _renew(self) -> None:
        """Make reads give what the path now holds."""
        if self._is_file:
            self._reopen()
        self._forget_pages()

    def _reopen(self) -> None:
        """If another file has replaced ours, open that under the same descriptor.

        A network file system may not show a replacement, so its file is always opened again.
        """
        try:
            status = os.stat(self.name)
        except FileNotFoundError:
            return
        is_same = os.path.samestat(status, os.fstat(self._fd))
        if is_same and self._is_local_file and self._is_locked:
            return
        if not (is_same or (stat.S_ISREG(status.st_mode) and status.st_size == self.size_bytes)):
            raise OSError(errno.EIO, f"{self.name} is no longer a file of {self.size_bytes} bytes")
        fd = os.open(self.name, self._access)
        os.dup2(fd, self._fd, inheritable=False)
        os.close(fd)
        self._is_locked = self._lock()
        if not self._is_locked:
            raise OSError(errno.EIO, f"{self.name} is now in use by another process")

    def _lock(self) -> bool:
        """Return False if another process has locked it."""
        try:
            if self._is_file:  # The first release knows only this lock.
                kind = fcntl.LOCK_SH if self.read_only else fcntl.LOCK_EX
                fcntl.flock(self._fd, fcntl.LOCK_NB | kind)
            lock_image(self._fd, writes=not self.read_only)
        except (BlockingIOError, PermissionError):
            return False
        except OSError as error:
            log.warning("cannot lock origin %s: %s", self.name, error.strerror)
        return True

    def _allocate(self, mode: int, offset: int, length: int) -> bool:
        """False if it is not supported, there or at all."""
        self.watch.begin_write()
        try:
            fallocate(self._fd, mode, offset, length)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
            return False
        finally:
            self.watch.end_write()
        return True

    def _seek(self, offset: int, whence: int) -> int:
        try:
            return os.lseek(self._fd, offset, whence)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return os.fstat(self._fd).st_size
