cimport cython
from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.region.names cimport Names
from zcachefs.policies.region.reuse cimport Reuse
from zcachefs.policies.region.usage cimport Location, Usage
from zcachefs.policies.table cimport Entry, SortedTable


@cython.final
cdef class RegionIndex(SortedTable):
    cdef readonly Reuse reuse
    cdef readonly Names names
    cdef readonly dict usages
    cdef list slots, free_slots, dropped_slots, swept_slots
    cdef readonly Py_ssize_t live_entries, objects, live_bytes, dropped_entries
    cdef uint64_t next_lapse_ms

    cdef inline Usage usage_of(self, Entry* entry)
    cdef bint has_lapsed(self, Entry* entry) except -1
    cdef void count(self, Usage usage, Entry* entry, int sign) noexcept
    cdef void restamp(self, Usage usage, Entry* entry, int standing, uint32_t stamp) noexcept
    cdef int join_cohort(self, Usage usage, Entry* entry, uint64_t expires_ms, uint64_t now_ms) except -1
    cdef int add_ghost(self, uint64_t key_hash) except -1
    cpdef bint put(
        self, Record record, Usage usage, uint32_t offset, uint32_t size, uint64_t now_ms
    ) except -1
    cpdef Location locate(self, uint32_t space, uint64_t key_hash)
    cpdef int standing_for(self, uint32_t space, uint64_t key_hash) except -1
    cpdef use(self, uint32_t space, uint64_t key_hash, uint64_t tick)
    cpdef miss(self, uint32_t space, uint64_t key_hash)
    cpdef bint holds(self, uint32_t space, uint64_t key_hash) except -1
    cpdef bint is_chunked(self, uint32_t space, uint64_t key_hash) except -1
    cpdef bint remove(self, uint32_t space, uint64_t key_hash) except -1
