# Types for compiling remote.py, which lies on the path of every request.

from zcachefs.api.backend cimport Backend
from zcachefs.api.link cimport Link


cdef class Remote(Backend):
    cdef Link _link
    cdef tuple _path

    cpdef get(self, bytes name)
    cpdef set(self, bytes name, value, ttl_ms)
