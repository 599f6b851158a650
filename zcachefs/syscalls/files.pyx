"""Calls on files that `os` lacks."""

from libc.errno cimport EINTR, errno
from libc.stdint cimport int64_t, uint32_t, uint64_t

from os import strerror

cdef extern from "<Python.h>":  # Which asks for the GNU names.
    pass

cdef extern from "<fcntl.h>":
    enum: AT_EMPTY_PATH, AT_NO_AUTOMOUNT, AT_SYMLINK_NOFOLLOW
    enum: AT_STATX_DONT_SYNC, AT_STATX_FORCE_SYNC

cdef extern from "<sys/sysmacros.h>":
    uint64_t makedev(unsigned major, unsigned minor)

cdef extern from "<sys/stat.h>" nogil:
    enum: STATX_BASIC_STATS, STATX_BTIME
    struct statx_timestamp:
        int64_t tv_sec
        uint32_t tv_nsec
    struct Statx "statx":
        uint32_t stx_mask, stx_mode, stx_nlink, stx_uid, stx_gid
        uint32_t stx_rdev_major, stx_rdev_minor, stx_dev_major, stx_dev_minor
        uint64_t stx_ino, stx_size
        statx_timestamp stx_atime, stx_btime, stx_ctime, stx_mtime
    int c_statx "statx"(int fd, const char* name, int flags, unsigned mask, Statx* found)

cdef extern from "<stdio.h>" nogil:
    int c_renameat2 "renameat2"(int fd, const char* name, int to_fd, const char* to, unsigned flags)

cdef extern from "<unistd.h>" nogil:
    int c_syncfs "syncfs"(int fd)

AS_KNOWN, AS_STAT, AFRESH = AT_STATX_DONT_SYNC, 0, AT_STATX_FORCE_SYNC

cdef int64_t MOST_SECONDS = 9_223_372_035


cdef int64_t ns_of(statx_timestamp time) noexcept:
    return max(-MOST_SECONDS, min(time.tv_sec, MOST_SECONDS)) * 1_000_000_000 + time.tv_nsec


cdef int check(int code) except -1:
    if code:
        raise OSError(code, strerror(code))
    return 0


def statx(int fd, const char* name, int how):
    cdef Statx found
    cdef int code = EINTR, flags = how | AT_EMPTY_PATH | AT_NO_AUTOMOUNT | AT_SYMLINK_NOFOLLOW
    with nogil:
        while code == EINTR:
            code = errno if c_statx(fd, name, flags, STATX_BASIC_STATS | STATX_BTIME, &found) else 0
    check(code)
    return (
        found.stx_mode,
        found.stx_uid,
        found.stx_gid,
        found.stx_nlink,
        makedev(found.stx_rdev_major, found.stx_rdev_minor),
        found.stx_size,
        ns_of(found.stx_mtime),
        ns_of(found.stx_ctime),
        ns_of(found.stx_atime),
        ns_of(found.stx_btime) if found.stx_mask & STATX_BTIME else 0,
        found.stx_ino,
        makedev(found.stx_dev_major, found.stx_dev_minor),
    )


def renameat2(int fd, const char* name, int to_fd, const char* to_name, unsigned flags):
    cdef int code
    with nogil:
        code = errno if c_renameat2(fd, name, to_fd, to_name, flags) else 0
    check(code)


def syncfs(int fd):
    cdef int code
    with nogil:
        code = errno if c_syncfs(fd) else 0
    check(code)
