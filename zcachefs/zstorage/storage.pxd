# Types for compiling storage.py, which lies on the path of every request.

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

from zcachefs.zstorage.counters cimport Counters
from zcachefs.zstorage.reading cimport Reader
from zcachefs.zstorage.zmap cimport Region


cdef class ZStorage:
    cdef readonly object device, superblock, clock, sequence, warnings, turn, zones, zmap, journal
    cdef readonly Counters counters
    cdef readonly dict streams
    cdef readonly uint32_t salt
    cdef public object new_region_id
    cdef public uint64_t tick
    cdef dict _regions
    cdef Reader _reader
    cdef int64_t _zone_size

    cpdef bytes read(self, region_id, int64_t offset, int64_t length)
    cpdef view(self, region_id, int64_t offset, int64_t length)

    @cython.locals(counters=Counters, region=Region)
    cdef _read(self, region_id, int64_t offset, int64_t length, bint lends)

    @cython.locals(region=Region)
    cpdef prefetch(self, region_id, int64_t offset, int64_t length)
    cdef int64_t _start_of(self, Region region) noexcept
