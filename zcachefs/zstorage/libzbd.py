"""The few calls of libzbd that we use. A test compiles `DECLARATIONS` against its header."""

import errno
import os
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

from zcachefs.errors import DeviceError

SONAME = "libzbd.so.2"
DECLARATIONS = """
struct zbd_zone {
    unsigned long long start, len, capacity, wp;
    unsigned int flags, type, cond;
    uint8_t reserved[20];
};
struct zbd_info {
    char vendor_id[32];
    unsigned long long nr_sectors, nr_lblocks, nr_pblocks, zone_size;
    unsigned int zone_sectors, lblock_size, pblock_size, nr_zones;
    unsigned int max_nr_open_zones, max_nr_active_zones, model;
    uint8_t reserved[36];
};
void zbd_set_log_level(unsigned int level);
int zbd_open(const char *filename, int flags, struct zbd_info *info);
void zbd_close(int fd);
int zbd_report_zones(int fd, long offset, long length, unsigned int option,
                     struct zbd_zone *zones, unsigned int *count);
int zbd_zones_operation(int fd, unsigned int operation, long offset, long length);
"""
LOG_NONE = 0
REPORT_ALL = 0
_UNKNOWN_LIMIT = 0xFFFFFFFF
_DESCRIPTOR_LIMIT = 1024  # libzbd indexes a table of this length by descriptor, unchecked.


class ZoneState(IntEnum):
    """`enum zbd_zone_cond`."""

    NOT_WP = 0
    EMPTY = 1
    IMP_OPEN = 2
    EXP_OPEN = 3
    CLOSED = 4
    READONLY = 13
    FULL = 14
    OFFLINE = 15


class Operation(IntEnum):
    """`enum zbd_zone_op`."""

    RESET = 1
    CLOSE = 3
    FINISH = 4


class ZoneReport(NamedTuple):
    size: int
    capacity: int
    written: int
    """Has a meaning only while the zone is empty, open or closed."""
    state: int


@cache
def _load() -> tuple[Any, Any]:
    import cffi

    ffi = cffi.FFI()
    ffi.cdef(DECLARATIONS, packed=True)
    library: Any = ffi.dlopen(SONAME)
    library.zbd_set_log_level(LOG_NONE)
    return ffi, library


class Drive:
    """Zone commands for a drive that is already open as `fd`. Failures are OSError."""

    def __init__(self, path: str, fd: int) -> None:
        try:
            self._ffi, self._library = _load()
        except OSError as error:
            raise DeviceError(
                f"{path} is a zoned drive, which needs {SONAME}; install libzbd2 (Debian, Ubuntu) "
                "or libzbd",
                errno.ELIBACC,
            ) from error
        next_fd = os.dup(fd)
        os.close(next_fd)
        if next_fd >= _DESCRIPTOR_LIMIT:
            raise OSError(errno.EMFILE, f"libzbd needs a descriptor below {_DESCRIPTOR_LIMIT}")
        info = self._ffi.new("struct zbd_info *")
        self._ffi.errno = 0
        self._fd: int = self._library.zbd_open(os.fsencode(path), os.O_RDONLY, info)
        if self._fd < 0 or not info.nr_zones:  # Some failures return a descriptor, closed.
            raise self._failure()
        # The kernel takes a reset without fuss only from the drive's exclusive holder.
        os.dup2(fd, self._fd, inheritable=False)
        self.zone_count: int = info.nr_zones
        self.zone_size: int = info.zone_size
        self.max_open: int | None = _limit(info.max_nr_open_zones)
        self.max_active: int | None = _limit(info.max_nr_active_zones)

    def report(self, first: int, count: int) -> list[ZoneReport]:
        zones = self._ffi.new("struct zbd_zone[]", count)
        filled = self._ffi.new("unsigned int *", count)
        start, length = first * self.zone_size, count * self.zone_size
        if self._library.zbd_report_zones(self._fd, start, length, REPORT_ALL, zones, filled):
            raise self._failure()
        if filled[0] != count:
            raise OSError(errno.EIO, f"it reports {filled[0]} zones of {count}")
        return [ZoneReport(z.len, z.capacity, z.wp - z.start, z.cond) for z in zones]

    def operate(self, operation: Operation, zone: int) -> None:
        size = self.zone_size
        if self._library.zbd_zones_operation(self._fd, operation, zone * size, size):
            raise self._failure()

    def close(self) -> None:
        if self._fd >= 0:
            fd, self._fd = self._fd, -1
            self._library.zbd_close(fd)

    def _failure(self) -> OSError:
        code = abs(self._ffi.errno) or errno.EIO
        return OSError(code, os.strerror(code))


def _limit(reported: int) -> int | None:
    return None if reported in (0, _UNKNOWN_LIMIT) else reported
