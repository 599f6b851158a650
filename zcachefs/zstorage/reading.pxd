from libc.stdint cimport int64_t


cdef class Reader:
    cdef int fd, stream_fd
    cdef Py_ssize_t block_bytes
    cdef bint can_ask
    cdef list spare_scratch

    cpdef read(self, int64_t position, Py_ssize_t length)
    cdef Py_ssize_t read_cached(self, int fd, char* memory, int64_t position, Py_ssize_t length) noexcept
    cdef read_aligned(self, int64_t position, Py_ssize_t length)
