# cython: cdivision=True
"""Reads from a descriptor: at once from the page cache, and otherwise by way of a fiber's queue."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc cimport errno
from libc.stdint cimport int64_t, uintptr_t
from posix.uio cimport iovec
from posix.unistd cimport pread

from zcachefs.concurrency cimport fibers
from zcachefs.concurrency.blocking cimport about_to_wait

import os

cdef extern from "<sys/uio.h>" nogil:
    ssize_t preadv2(int fd, const iovec* vectors, int count, int64_t offset, int flags)
    enum: RWF_NOWAIT

cdef enum:
    SECTOR = 512
    PAGE = 4096
    BRIEF_BYTES = 16384  # Copied sooner than the GIL could be given up and taken back.
    SCRATCH_BYTES = 12288
    MOST_SPARE_SCRATCH = 64
    STREAM_BYTES = 262144  # From this length on, the kernel may read ahead if it sees fit.


cdef int reopened(int fd, bint direct) except -1:
    """With no share in its lock, which a read in flight would keep beyond the process's death."""
    try:
        return os.open(f"/proc/self/fd/{fd}", os.O_RDONLY | os.O_DIRECT * direct)
    except OSError:
        return os.dup(fd)


cdef Py_ssize_t fetch(int fd, char* memory, int64_t position, Py_ssize_t length, owner) except -1:
    cdef ssize_t done = -errno.EINTR
    while done == -errno.EINTR:
        if fibers.can_suspend():
            done = fibers.read(fd, memory, length, position, owner)
            if done != -errno.EAGAIN:  # Which is the queue's trouble, and not the device's.
                continue
        about_to_wait()
        with nogil:
            done = pread(fd, memory, length, position)
            done = -errno.errno if done < 0 else done
    if done < 0:
        raise OSError(-done, os.strerror(-done))
    return done


cdef class Reader:
    def __init__(self, int fd, bint direct):
        self.block_bytes, self.can_ask = SECTOR * direct, not direct
        self.spare_scratch = []
        self.fd = self.stream_fd = reopened(fd, direct)
        if not direct:
            self.stream_fd = reopened(fd, False)
            # Read-ahead would fill the page cache with neighbours that nobody asked for.
            os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_RANDOM)

    def close(self):
        fds = {self.fd, self.stream_fd}
        self.fd = self.stream_fd = -1
        for fd in fds:
            os.close(fd)

    cpdef read(self, int64_t position, Py_ssize_t length):
        if self.block_bytes:
            return self.read_aligned(position, length)
        cdef bytes data = PyBytes_FromStringAndSize(NULL, length)
        cdef char* memory = PyBytes_AS_STRING(data)
        cdef int fd = self.fd if length < STREAM_BYTES else self.stream_fd
        cdef Py_ssize_t done = self.read_cached(fd, memory, position, length) if self.can_ask else 0
        while done < length:
            if not (more := fetch(fd, memory + done, position + done, length - done, data)):
                return data[:done]
            done += more
        return data

    cdef Py_ssize_t read_cached(self, int fd, char* memory, int64_t position, Py_ssize_t length) noexcept:
        cdef iovec vector = iovec(memory, length)
        cdef ssize_t done
        if length <= BRIEF_BYTES:
            done = preadv2(fd, &vector, 1, position, RWF_NOWAIT)
        else:
            with nogil:
                done = preadv2(fd, &vector, 1, position, RWF_NOWAIT)
        self.can_ask = done >= 0 or errno.errno != errno.EOPNOTSUPP
        return max(done, 0)

    cdef read_aligned(self, int64_t position, Py_ssize_t length):
        cdef Py_ssize_t block = self.block_bytes, lead = position % block
        cdef Py_ssize_t size = (lead + length + block - 1) // block * block
        cdef bint is_brief = size + block <= SCRATCH_BYTES
        cdef bytes data
        if is_brief and self.spare_scratch:
            data = self.spare_scratch.pop()
        else:
            data = PyBytes_FromStringAndSize(NULL, max(size + block, <int>SCRATCH_BYTES))
        cdef char* memory = PyBytes_AS_STRING(data)
        cdef Py_ssize_t start = -<uintptr_t>memory % <size_t>block
        try:
            done = fetch(self.fd, memory + start, position - lead, size, data)
        except OSError as error:
            if error.errno != errno.EINVAL or block == PAGE:
                raise
            self.block_bytes = PAGE  # A file does not tell what it takes.
            return self.read_aligned(position, length)
        start, length = start + lead, max(min(done - lead, length), 0)
        if not is_brief:
            return memoryview(data)[start : start + length]
        copy = PyBytes_FromStringAndSize(memory + start, length)
        if len(self.spare_scratch) < MOST_SPARE_SCRATCH:
            self.spare_scratch.append(data)
        return copy
