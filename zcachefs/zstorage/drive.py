"""A zoned drive's commands, as the kernel's ioctls. A test checks them against its headers.

They need nothing but the descriptor. libzbd looks the drive up in sysfs by its node's name, so it
fails in a container that renames the node or has no sysfs.
"""

import ctypes
import errno
import fcntl
import struct
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

SECTOR_BYTES = 512

REPORT = struct.Struct("=QII")
ZONE = struct.Struct("=QQQxB6xQ24x")
NVME_COMMAND = struct.Struct("=B3xI16xQ4xIII24x")
_RANGE = struct.Struct("=QQ")
HAS_CAPACITY = 1
_ZONES_A_REPORT = 4096
_IDENTIFY, _OF_THE_COMMAND_SET, _ZONED_COMMAND_SET = 0x06, 0x05, 0x02 << 24


class Request(IntEnum):
    BLKSECTGET = 0x1267
    BLKPBSZGET = 0x127B
    BLKSSZGET = 0x1268
    BLKREPORTZONE = 0xC0101282
    BLKGETZONESZ = 0x80041284
    BLKGETNRZONES = 0x80041285
    NVME_IOCTL_ID = 0x4E40
    NVME_IOCTL_ADMIN_CMD = 0xC0484E41


class Operation(IntEnum):
    """The ioctls BLKRESETZONE and so on."""

    RESET = 0x40101283
    CLOSE = 0x40101287
    FINISH = 0x40101288


class ZoneState(IntEnum):
    """`enum blk_zone_cond`."""

    NOT_WP = 0
    EMPTY = 1
    IMP_OPEN = 2
    EXP_OPEN = 3
    CLOSED = 4
    READONLY = 13
    FULL = 14
    OFFLINE = 15


class ZoneReport(NamedTuple):
    size: int
    capacity: int
    written: int
    """Has a meaning only while the zone is empty, open or closed."""
    state: int


class Limits(NamedTuple):
    """On zones; 0 is none."""

    max_open: int
    max_active: int


def ask(fd: int, request: Request, code: str = "I") -> int:
    """A number of that `struct` code."""
    answer = fcntl.ioctl(fd, request, bytes(8))
    return int(struct.unpack_from(code, answer)[0])


def is_zoned(fd: int) -> bool:
    """Raises `OSError` unless the kernel says, or has no zoned devices at all."""
    try:
        return ask(fd, Request.BLKGETZONESZ) > 0
    except OSError as error:
        if error.errno not in (errno.ENOTTY, errno.EINVAL):
            raise
        return False


def nvme_limits(fd: int) -> Limits | None:
    """No block ioctl gives them. None if the drive is not NVMe, or we may not ask it."""
    page = ctypes.create_string_buffer(4096)
    with suppress(OSError):
        namespace = fcntl.ioctl(fd, Request.NVME_IOCTL_ID)
        where = ctypes.addressof(page), len(page)
        command = NVME_COMMAND.pack(
            _IDENTIFY, namespace, *where, _OF_THE_COMMAND_SET, _ZONED_COMMAND_SET
        )
        if fcntl.ioctl(fd, Request.NVME_IOCTL_ADMIN_CMD, bytearray(command)) == 0:
            active, opened = struct.unpack_from("<II", page, 4)  # Less one, so none is all ones.
            return Limits((opened + 1) % 2**32, (active + 1) % 2**32)
    return None


class Drive:
    """One that is open as `fd`. Failures are OSError."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self.zone_size = ask(fd, Request.BLKGETZONESZ) * SECTOR_BYTES
        self.zone_count = ask(fd, Request.BLKGETNRZONES)

    def report(self, first: int, count: int) -> list[ZoneReport]:
        found: list[ZoneReport] = []
        while wanted := min(count - len(found), _ZONES_A_REPORT):
            sector = (first + len(found)) * self.zone_size // SECTOR_BYTES
            buffer = bytearray(REPORT.pack(sector, wanted, 0) + bytes(wanted * ZONE.size))
            fcntl.ioctl(self._fd, Request.BLKREPORTZONE, buffer)
            _, filled, flags = REPORT.unpack_from(buffer)
            if not filled:
                raise OSError(errno.EIO, f"it reports {len(found)} zones of {count}")
            zones = buffer[REPORT.size : REPORT.size + filled * ZONE.size]
            for start, size, pointer, state, capacity in ZONE.iter_unpack(zones):
                sectors = size, capacity if flags & HAS_CAPACITY else size, pointer - start
                size, capacity, written = (each * SECTOR_BYTES for each in sectors)
                found.append(ZoneReport(size, capacity, written, state))
        return found

    def operate(self, operation: Operation, zone: int) -> None:
        sectors = self.zone_size // SECTOR_BYTES
        fcntl.ioctl(self._fd, operation, bytearray(_RANGE.pack(zone * sectors, sectors)))
