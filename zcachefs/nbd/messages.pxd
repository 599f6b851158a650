cimport cython
from libc.stdint cimport uint16_t, uint32_t, uint64_t


@cython.final
cdef class Request:
    cdef readonly bint is_sound, moves_data, is_short_read, is_short_write
    cdef readonly uint16_t flags, kind
    cdef readonly uint64_t cookie, offset
    cdef readonly uint32_t length
    cdef public bint is_scan

    cpdef bint lies_within(self, uint64_t size_bytes) noexcept


cpdef Request take_request(bytearray received)
cpdef bytes reply_head(Request request, uint32_t error, bint structured)
