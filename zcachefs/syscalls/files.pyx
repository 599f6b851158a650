"""Calls on files that `os` lacks, or would make one at a time, each giving up the GIL."""

from libc.errno cimport EINTR, ENOENT, ENOTDIR, ESTALE, errno
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport strlen
from posix.unistd cimport close

from os import strerror

cdef extern from "<Python.h>":  # Which asks for the GNU names.
    pass

cdef extern from "<fcntl.h>" nogil:
    enum: O_CLOEXEC, O_DIRECTORY, O_NOFOLLOW, O_PATH
    int openat(int fd, const char* name, int flags)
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


cdef int open_in(int fd, const char* name, int flags) noexcept nogil:
    """As the others here, a failure is the negated errno."""
    cdef int found = -EINTR
    while found == -EINTR:
        found = openat(fd, name, flags | O_PATH | O_NOFOLLOW | O_CLOEXEC)
        if found < 0:
            found = -errno
    return -ESTALE if found in (-ENOENT, -ENOTDIR) else found


cdef int descend(int root, const char** name, Py_ssize_t count) noexcept nogil:
    """Through so many directories, past whose names it moves. Returns `root` itself for none."""
    cdef int above, fd = root
    while count > 0 and fd >= 0:
        above, fd = fd, open_in(fd, name[0], O_DIRECTORY)
        name[0] += strlen(name[0]) + 1
        count -= 1
        if above != root:
            close(above)
    return fd


cdef int status_in(int fd, const char* name, int how, Statx* found) noexcept nogil:
    how |= AT_EMPTY_PATH | AT_NO_AUTOMOUNT | AT_SYMLINK_NOFOLLOW
    while c_statx(fd, name, how, STATX_BASIC_STATS | STATX_BTIME, found):
        if errno != EINTR:
            return -errno
    return 0


def open_below(int root, tuple names):
    cdef bytes joined = b"\0".join(names) or b"."
    cdef const char* name = joined
    cdef Py_ssize_t depth = len(names) - 1
    cdef int parent, fd
    with nogil:
        fd = parent = descend(root, &name, depth)
        if parent >= 0:
            fd = open_in(parent, name, 0)
            if parent != root:
                close(parent)
    check(max(-fd, 0))
    return fd


def close_path(int fd):
    close(fd)


def statx(int root, tuple names, int how):
    cdef bytes joined = b"\0".join(names)
    cdef const char* name = joined
    cdef Py_ssize_t depth = len(names) - 1
    cdef Statx found
    cdef int parent, outcome
    if how == AT_STATX_DONT_SYNC and not names:
        outcome = status_in(root, name, how, &found)
    else:
        with nogil:
            outcome = parent = descend(root, &name, depth)
            if parent >= 0:
                outcome = status_in(parent, name, how, &found)
                if parent != root:
                    close(parent)
    check(-outcome)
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
