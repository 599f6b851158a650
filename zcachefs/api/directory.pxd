# Types for compiling directory.py, which lies on the path of every request.

from zcachefs.api.backend cimport Backend

cdef Py_ssize_t _MAX_NAME_BYTES

cdef bytes _name(key)
cdef _value(value)
cdef _ttl_ms(ttl)


cdef class Directory:
    cdef readonly Backend _backend
