"""A file or block device, opened and locked: bytes at positions, with no notion of zones."""

import errno
import fcntl
import os
import stat
import struct
from contextlib import suppress
from pathlib import Path

from zcachefs.errors import FormatError, InUseError, UsageError, device_error, failing_as
from zcachefs.syscalls.fallocate import KEEP_SIZE, PUNCH_HOLE, fallocate
from zcachefs.syscalls.permissions import STRANGER, may_open
from zcachefs.text.units import format_size
from zcachefs.zstorage import direct_io, holders
from zcachefs.zstorage.device import PAGE_BYTES, Bytes
from zcachefs.zstorage.drive import SECTOR_BYTES
from zcachefs.zstorage.mirror import Mirror
from zcachefs.zstorage.reading import Reader
from zcachefs.zstorage.request_queue import RequestQueue
from zcachefs.zstorage.writeback import Writeback

_PUNCH_BYTES = 1 << 23
"""At a time, since writes to the file wait meanwhile."""
_BLKRRPART = 0x125F
_BLKDISCARD = 0x1277


class Medium:
    """A block device is always opened exclusively, and always bypasses the page cache."""

    def __init__(
        self, path: str, *, create: bool = False, read_only: bool = False, direct: bool = False
    ) -> None:
        self.path = path
        self.fd = _open(path, os.O_RDONLY if read_only else os.O_RDWR, create)
        self._owner_pid = os.getpid()
        self._writeback = Writeback(self.fd)
        try:
            status = os.fstat(self.fd)
            self.is_block_device = stat.S_ISBLK(status.st_mode)
            if not self.is_block_device and not stat.S_ISREG(status.st_mode):
                raise FormatError(f"{path} is neither a file nor a block device")
            os.set_blocking(self.fd, True)
            # O_EXCL guards a block device. The lock only names us, and udev takes one too.
            self._lock(fcntl.LOCK_SH if read_only or self.is_block_device else fcntl.LOCK_EX)
            if loop_device := holders.loop_device_over(status):
                raise InUseError(f"{path} is in use as {loop_device}; detach that first")
            self.queue = RequestQueue()
            if self.is_block_device:
                with failing_as(f"cannot tell whether {path} is zoned"):
                    self.queue = RequestQueue.of(self.fd)
            if self.queue.block_bytes > PAGE_BYTES:
                raise FormatError(
                    f"{path} has blocks of {self.queue.block_bytes} bytes; "
                    f"zcachefs needs {PAGE_BYTES} or less"
                )
            self.is_direct = direct or self.is_block_device
            if self.is_direct:
                self._bypass_page_cache()
            block_bytes = self.queue.block_bytes if self.is_block_device else SECTOR_BYTES
            self.reader = Reader(self.fd, self.is_direct, block_bytes)
        except BaseException:
            os.close(self.fd)
            raise

    @property
    def size_bytes(self) -> int:
        return os.lseek(self.fd, 0, os.SEEK_END)

    def read(self, position: int, length: int) -> bytes:
        return bytes(self.reader.read(position, length))

    def write(self, position: int, data: Bytes) -> None:
        if self.is_direct:
            direct_io.write(self.fd, position, data, self.queue.largest_write_bytes)
            return
        view = memoryview(data)
        while view:
            view = view[os.pwrite(self.fd, view, position + len(data) - len(view)) :]
        if self._is_lasting():
            self._writeback.note_write(len(data))

    def flush(self) -> None:
        if self._is_lasting():
            self._writeback.flush(self.fd)

    def discard(self, position: int, length: int) -> None:
        """Give space back where the medium can; nothing relies on the range reading as zeros."""
        try:
            if self.is_block_device:
                fcntl.ioctl(self.fd, _BLKDISCARD, struct.pack("QQ", position, length))
            else:
                for start in range(0, length, _PUNCH_BYTES):
                    size = min(length - start, _PUNCH_BYTES)
                    fallocate(self.fd, PUNCH_HOLE, position + start, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.ENOSPC):
                raise

    def forget_partitions(self) -> None:
        """Have the kernel drop the partitions of a table that was erased, if there were any."""
        with suppress(OSError):
            fcntl.ioctl(self.fd, _BLKRRPART)

    def allocate(self, position: int, length: int) -> None:
        """Claim a range of a sparse file ahead of writing it, if its file system can."""
        try:
            fallocate(self.fd, KEEP_SIZE, position, length)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise

    def resize(self, size_bytes: int) -> None:
        os.ftruncate(self.fd, size_bytes)

    def mirror_from(self, position: int) -> Mirror:
        """Give the rest of a file to a mirror. Flushes leave it out, to spare the flash."""
        self._writeback.durable_bytes = position
        return Mirror(self.fd, position)

    def make_private(self) -> None:
        """Close a file to all but its owner. Only one that stays open to everybody is refused."""
        mode = os.fstat(self.fd).st_mode
        if self.is_block_device or not mode & 0o077:
            return
        with suppress(OSError):  # It is another user's, or its file system has no modes.
            os.fchmod(self.fd, stat.S_IMODE(mode) & ~0o077)
        if may_open(self.path, STRANGER, os.R_OK) or may_open(self.path, STRANGER, os.W_OK):
            raise UsageError(
                f"{self.path} is open to every user, and its mode cannot be changed; have its "
                "owner run `chmod o=` on it, or keep it in a private directory"
            )

    def refuse_more_than_it_has(self, size_bytes: int) -> None:
        if self.is_block_device and size_bytes > self.size_bytes:
            raise UsageError(
                f"size {format_size(size_bytes)} is more than {self.path} has, "
                f"{format_size(self.size_bytes)}"
            )

    def free_bytes(self) -> int | None:
        """On a file's file system, for this user."""
        with suppress(OSError):
            figures = os.fstatvfs(self.fd)
            blocks = figures.f_bavail if os.geteuid() else figures.f_bfree
            return blocks * figures.f_frsize if figures.f_blocks else None
        return None

    def identity(self) -> str | None:
        status = os.fstat(self.fd)
        if self.is_block_device:
            return f"device-{status.st_rdev}"
        return f"image-{status.st_dev}.{status.st_ino}" if status.st_nlink else None

    def close(self) -> None:
        if self.fd < 0:
            return
        self._writeback.close()
        self.reader.close()
        fd, self.fd = self.fd, -1
        if os.getpid() == self._owner_pid:
            fcntl.flock(fd, fcntl.LOCK_UN)  # A child may still hold a copy of the descriptor.
        os.close(fd)

    def _is_lasting(self) -> bool:
        """No crash spares a file that has no name."""
        return self.is_block_device or os.fstat(self.fd).st_nlink > 0

    def _lock(self, kind: int) -> None:
        try:
            fcntl.flock(self.fd, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = holders.lock_holder(os.fstat(self.fd)) or "another process"
            raise InUseError(f"{self.path} is in use by {holder}") from None

    def _bypass_page_cache(self) -> None:
        try:
            fcntl.fcntl(self.fd, fcntl.F_SETFL, fcntl.fcntl(self.fd, fcntl.F_GETFL) | os.O_DIRECT)
        except OSError:
            raise UsageError(
                f"the file system of {self.path} has no direct I/O; leave --direct out"
            ) from None


def _open(path: str, access: int, create: bool) -> int:
    is_block_device = os.path.exists(path) and Path(path).is_block_device()
    if create and not os.path.exists(path) and _is_among_devices(path):
        raise UsageError(f"there is no device {path}")
    # O_NONBLOCK keeps a FIFO given by mistake from hanging us.
    flags = os.O_EXCL if is_block_device else os.O_NONBLOCK | (os.O_CREAT if create else 0)
    try:
        return os.open(path, access | flags, 0o600)
    except OSError as error:
        if is_block_device and error.errno == errno.EBUSY:
            raise InUseError(f"{path} {holders.why_busy(os.stat(path))}") from None
        raise device_error(f"cannot open {path}", error) from error


def _is_among_devices(path: str) -> bool:
    """An image made for a mistyped or absent drive would sit in memory, and hide the mistake."""
    real = Path(os.path.realpath(path))
    return real.is_relative_to("/dev") and not real.is_relative_to("/dev/shm")
