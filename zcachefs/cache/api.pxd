# Types for compiling api.py, which lies on the path of every request.

cimport cython

from zcachefs.cache.values cimport Values
from zcachefs.policies.records cimport Record


cdef bytes _name(key)


cdef class Directory:
    cdef readonly Values _namespace
    cdef object _path, _folder, _hold, _default_ttl_ms

    @cython.locals(record=Record)
    cpdef get(self, key)
