# Types for compiling placement.py, which lies on the path of every write.

cimport cython
from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.region.index cimport RegionIndex
from zcachefs.policies.region.lane cimport Lane
from zcachefs.policies.region.reuse cimport Reuse
from zcachefs.policies.region.usage cimport Usage
from zcachefs.zstorage.clock cimport Clock

cdef int _RETURNED, _CHUNKED


cdef class Placement:
    cdef readonly Lane proven
    cdef Lane _new, _brief
    cdef RegionIndex _index
    cdef Reuse _reuse
    cdef Usage _staging
    cdef Clock _clock
    cdef dict _staged
    cdef bint _sorts
    cdef object _env, _wholes, _lifetimes, _lanes, _in_use, _buffer_count
    cdef object _staged_bytes, _most_staged_bytes

    @cython.locals(lane=Lane)
    cpdef Lane make_room(self, Record record, Record head)

    @cython.locals(now_ms=uint64_t, usage=Usage, offset=Py_ssize_t, size=Py_ssize_t, replaced=bint)
    cpdef bint place(self, Record record, Lane lane) except -1
    cpdef unstage(self, uint32_t space, uint64_t key_hash)
    cdef uint64_t _brief_until_ms(self) except? 0
    cdef bint _stages(self, Record record) except -1
    cdef _make_room_in(self, Lane lane, Record record)
