# Types for compiling backend.py, so that a request reaches its back end by a C call.

cdef class Backend:
    cpdef get(self, bytes name)
    cpdef set(self, bytes name, value, ttl_ms)
    cpdef delete(self, bytes name)
