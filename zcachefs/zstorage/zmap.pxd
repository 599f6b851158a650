# Types for compiling zmap.py, whose regions lie on the path of every read.

from libc.stdint cimport int64_t


cdef class Region:
    cdef public object id, owner
    cdef public int64_t zone, offset, length
