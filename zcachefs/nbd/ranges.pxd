# Types for compiling ranges.py, which lies on the path of every write.

cimport cython
from libc.stdint cimport int64_t


cdef class Ranges:
    cdef Py_ssize_t _most
    cdef readonly object shift
    cdef readonly set numbers

    @cython.locals(shift=int, number=int64_t)
    cpdef bint covers(self, int64_t offset, int64_t length) except -1

    cpdef add(self, int64_t offset, int64_t length)
