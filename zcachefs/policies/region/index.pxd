from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.ghosts cimport Ghosts
from zcachefs.policies.records cimport Record
from zcachefs.policies.table cimport Entry, SortedTable


cdef class Usage:
    cdef readonly Py_ssize_t entries, objects, live_bytes, pinned_bytes, hit_bytes
    cdef public uint64_t last_use
    cdef public tuple buffers
    cdef readonly bint main
    cdef uint32_t hit_mark


cdef class RegionIndex(SortedTable):
    cdef readonly dict usages
    cdef Usage last_usage
    cdef uint64_t last_region
    cdef readonly Ghosts ghosts
    cdef readonly Py_ssize_t live_entries, objects, live_bytes

    cdef Usage usage_of(self, Entry* entry)
    cdef bint count(self, Entry* entry, int sign) except -1
    cpdef bint put(self, Record record, uint64_t region, uint32_t offset, uint32_t size) except -1
    cpdef tuple locate(self, uint32_t space, uint64_t key_hash)
    cpdef use(self, uint32_t space, uint64_t key_hash, uint64_t tick)
    cpdef bint was_hit(self, uint32_t space, uint64_t key_hash) except -1
    cpdef bint is_ghost(self, uint32_t space, uint64_t key_hash) except -1
    cpdef bint holds(self, uint32_t space, uint64_t key_hash) except -1
    cpdef bint is_chunked(self, uint32_t space, uint64_t key_hash) except -1
    cpdef bint remove(self, uint32_t space, uint64_t key_hash) except -1
