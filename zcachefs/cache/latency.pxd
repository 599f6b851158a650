from libc.stdint cimport uint64_t


cdef class Latency:
    cdef uint64_t counts[512]

    cpdef uint64_t start(self) noexcept
    cpdef void stop(self, uint64_t started_ns) noexcept
