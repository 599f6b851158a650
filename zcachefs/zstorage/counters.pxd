# Types for compiling counters.py, which lies on the path of every request.

cimport cython
from libc.stdint cimport int64_t


cdef class Counters:
    cdef public int64_t hits, misses, sets, deletes, user_bytes_written, device_reads
    cdef public int64_t device_bytes_read, zone_resets, read_errors, write_errors, checksum_errors
    cdef public int64_t bytes_from_cache, bytes_from_origin
    cdef public double running_seconds
    cdef readonly dict written, departed

    cpdef count_set(self, int64_t size_bytes)

    @cython.locals(count=int64_t, objects=int64_t)
    cpdef int64_t departures(self) except? -1
