from libc.stdint cimport int64_t

from zcachefs.concurrency.fibers cimport Request


cdef class Aligned(Request):
    cdef Py_ssize_t lead, length
    cdef object tag


cdef class Reader:
    cdef int fd, stream_fd
    cdef Py_ssize_t block_bytes
    cdef int64_t stream_end
    cdef bint can_ask
    cdef list spares, lent

    cpdef read(self, int64_t position, Py_ssize_t length, tag=*, bint lends=*)
    cdef void lead(self, int64_t start, int64_t end) noexcept
    cdef bytes lendable(self, Py_ssize_t size)
    cpdef send_ahead(self, int64_t position, Py_ssize_t length, tag)
    cdef Py_ssize_t read_cached(self, int fd, char* memory, int64_t position, Py_ssize_t length) noexcept
    cdef read_directly(self, int64_t position, Py_ssize_t length, tag)
    cdef Aligned aligned(self, int64_t position, Py_ssize_t length)
    cdef wanted_of(self, Aligned request)
