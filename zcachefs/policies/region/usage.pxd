cimport cython
from libc.stdint cimport uint16_t, uint32_t, uint64_t

cdef enum:
    MOST_COHORTS = 15


cdef struct Cohort:
    uint64_t earliest_ms
    uint64_t latest_ms
    uint32_t entries
    uint32_t objects
    uint32_t size_bytes


cdef struct Worth:
    double whole
    double with_rescue
    double rescue_bytes


cdef class Usage:
    cdef readonly uint64_t region
    cdef readonly uint32_t slot
    cdef readonly Py_ssize_t entries, objects, live_bytes, pinned_bytes
    cdef public uint64_t last_use
    cdef public double written_at, fair_epochs
    cdef public tuple buffers
    cdef readonly bint is_dropped
    cdef Worth estimate, census
    # Cohort n, from 1, is cohorts[n - 1] and bit n of the masks.
    cdef Cohort* cohorts
    cdef uint16_t cohort_count, lapsed, lapsed_before_sweep

    cdef void count(self, int cohort, int entries, int objects, Py_ssize_t size_bytes) noexcept
    cdef int cohort_for(self, uint64_t expires_ms, uint64_t now_ms) except -1
    cdef uint64_t lapse(self, uint64_t now_ms) noexcept
    cdef void begin_sweep(self) noexcept
    cdef void end_sweep(self) noexcept
    cpdef bint is_spent(self) noexcept


@cython.final
cdef class Location:
    cdef readonly Usage usage
    cdef readonly Py_ssize_t offset, size
