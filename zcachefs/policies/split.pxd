# Types for compiling split.py, which lies on the path of every request.

from libc.stdint cimport uint32_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.region.store cimport RegionStore


cdef class Split:
    cdef object _small, _catalog
    cdef RegionStore _large

    cpdef get(self, space, key_hash, name)
    cpdef bint put(self, Record record) except -1
