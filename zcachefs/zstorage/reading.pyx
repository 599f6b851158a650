# cython: cdivision=True
"""Reads from a descriptor: the one system call of a lookup."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc cimport errno
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from posix.stdlib cimport posix_memalign
from posix.uio cimport iovec
from posix.unistd cimport pread

from zcachefs.concurrency.blocking cimport about_to_wait

import os

cdef extern from "<sys/uio.h>" nogil:
    ssize_t preadv2(int fd, const iovec* vectors, int count, int64_t offset, int flags)
    enum: RWF_NOWAIT

cdef enum:
    PAGE = 4096
    BRIEF_BYTES = 16384  # Copied sooner than the GIL could be given up and taken back.


cdef class Reader:
    cdef public int fd
    cdef bint direct, can_ask

    def __init__(self, int fd, bint direct):
        self.fd, self.direct, self.can_ask = fd, direct, not direct

    def read(self, int64_t position, Py_ssize_t length):
        if self.direct:
            return self.read_aligned(position, length)
        cdef bytes data = PyBytes_FromStringAndSize(NULL, length)
        cdef iovec vector = iovec(PyBytes_AS_STRING(data), length)
        cdef ssize_t done
        if self.can_ask:
            if length <= BRIEF_BYTES:
                done = preadv2(self.fd, &vector, 1, position, RWF_NOWAIT)
            else:
                with nogil:
                    done = preadv2(self.fd, &vector, 1, position, RWF_NOWAIT)
            if done == length:
                return data
            self.can_ask = done >= 0 or errno.errno != errno.EOPNOTSUPP
        return data[:self.wait_for(vector.iov_base, position, length)]

    cdef bytes read_aligned(self, int64_t position, Py_ssize_t length):
        cdef Py_ssize_t lead = position % PAGE, size = (lead + length + PAGE - 1) // PAGE * PAGE
        cdef void* memory
        if posix_memalign(&memory, PAGE, size):
            raise MemoryError
        try:
            size = min(self.wait_for(memory, position - lead, size) - lead, length)
            return PyBytes_FromStringAndSize(<char*>memory + lead, max(size, 0))
        finally:
            free(memory)

    cdef Py_ssize_t wait_for(self, void* memory, int64_t position, Py_ssize_t length) except -1:
        cdef ssize_t done = -1
        cdef int code = errno.EINTR
        about_to_wait()
        with nogil:
            while done < 0 and code == errno.EINTR:
                done = pread(self.fd, memory, length, position)
                code = errno.errno
        if done < 0:
            raise OSError(code, os.strerror(code))
        return done
