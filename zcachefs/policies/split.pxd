# Types for compiling split.py, which lies on the path of every request.

cimport cython
from libc.stdint cimport uint32_t, uint64_t

from zcachefs.concurrency cimport blocking
from zcachefs.policies.records cimport Record
from zcachefs.policies.region.store cimport RegionStore

cdef uint32_t _ORDERED

cdef bint _may_be_small(uint32_t space) noexcept


cdef class Split:
    cdef object _small, _buffered, _catalog, _lock
    cdef RegionStore _large
    cdef bint _is_interpreted
    cdef int _small_ban
    cdef readonly object least_large_bytes

    @cython.locals(before=int)
    cpdef Record get(self, uint32_t space, uint64_t key_hash, bytes name, bint use)
    cpdef note_miss(self, uint32_t space, uint64_t key_hash)
    cpdef bint put(self, Record record) except -1

    @cython.locals(record=Record, large=RegionStore, records=list, rows=dict)
    cpdef tuple records(self, uint32_t space, start, count)
    cdef bint _remove_small(self, uint32_t space, uint64_t key_hash, bytes name, version) except -1
