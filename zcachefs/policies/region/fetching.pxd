# Types for compiling fetching.py, which every chunk that is read passes through.

cimport cython
from libc.stdint cimport int64_t

from zcachefs.policies.region.index cimport RegionIndex
from zcachefs.policies.region.usage cimport Location
from zcachefs.zstorage.storage cimport ZStorage


cdef class Place:
    cdef readonly object chunk_id, region_id
    cdef readonly int64_t offset, end


cdef class Fetching:
    cdef ZStorage _storage
    cdef RegionIndex _index
    cdef object _record_of
    cdef readonly int64_t stretch_bytes

    @cython.locals(stretches=list, place=Place)
    cpdef list stretches(self, ids)

    @cython.locals(first=Place, last=Place, place=Place, chunks=list)
    cpdef list read(self, list stretch)

    @cython.locals(found=Location)
    cdef Place _place_of(self, chunk_id)
    cdef bint _continues(self, Place first, Place last, Place place) except -1
    cdef _looked_up(self, chunk_id)
