# Types for compiling api.py, which lies on the path of every request.

cimport cython

from zcachefs.concurrency cimport blocking
from zcachefs.cache.values cimport Values
from zcachefs.policies.records cimport Record

cdef int _NO_PYTHON, _MAX_NAME_BYTES

cdef bytes _name(key)


cdef class Directory:
    cdef readonly Values _namespace
    cdef object _opening, _threads, _path, _folder, _hold, _default_ttl_ms

    @cython.locals(record=Record, name=bytes, before=int)
    cpdef get(self, key)
