"""Two checks that come before every batch of NBD reads, where Python's own calls cost too much."""

from libc.stdint cimport int64_t, uint64_t
from posix.stat cimport stat, struct_stat


cdef extern from "<poll.h>":
    enum: POLLIN
    struct pollfd:
        int fd
        short events, revents
    int poll(pollfd* fds, unsigned long count, int timeout)


def is_readable(int fd):
    cdef pollfd wish = pollfd(fd, POLLIN, 0)
    return poll(&wish, 1, 0) != 0


def has_ctime(const char* path, uint64_t inode, int64_t ctime_ns):
    cdef struct_stat found
    if stat(path, &found):
        return False
    cdef int64_t found_ns = <int64_t>found.st_ctim.tv_sec * 1_000_000_000 + found.st_ctim.tv_nsec
    return found.st_ino == inode and found_ns == ctime_ns
