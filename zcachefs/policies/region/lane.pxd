# Types for compiling lane.py, which lies on the path of every write.

from zcachefs.policies.records cimport Record
from zcachefs.policies.region.buffer cimport WriteBuffer
from zcachefs.policies.region.reuse cimport Reuse
from zcachefs.policies.region.usage cimport Usage


cdef class Lane:
    cdef readonly WriteBuffer filling
    cdef readonly Usage usage
    cdef readonly object sealed
    cdef double _fair_epochs
    cdef Reuse _reuse
    cdef object _env, _index, _stream, _buffer_bytes, _region_bytes, _rewritten_bytes
    cdef object _region_end, _region_limit

    cpdef bint takes(self, Record record) except -1
    cpdef (Py_ssize_t, Py_ssize_t) append(self, Record record) except *
