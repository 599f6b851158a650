"""fdatasync(2) for the first part of a file, which Linux offers only as msync(2) of a mapping."""

from libc cimport errno
from posix.mman cimport MAP_FAILED, MAP_SHARED, MS_SYNC, PROT_READ, mmap, msync, munmap
from posix.unistd cimport fdatasync

import os


def flush_first(int fd, size_t size_bytes):
    cdef void* mapping
    cdef int code = 0
    with nogil:
        mapping = mmap(NULL, size_bytes, PROT_READ, MAP_SHARED, fd, 0)
        if fdatasync(fd) if mapping == MAP_FAILED else msync(mapping, size_bytes, MS_SYNC):
            code = errno.errno
        if mapping != MAP_FAILED:
            munmap(mapping, size_bytes)
    if code:
        raise OSError(code, os.strerror(code))
