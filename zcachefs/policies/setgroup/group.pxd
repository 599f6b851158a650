# Types for compiling group.py: with numbers as objects, a group would take twice the memory.

from libc.stdint cimport int32_t, int64_t


cdef class Group:
    cdef public object run, filter, fences, hot, expiries
    cdef public int64_t live_bytes, born
    cdef public int32_t objects, record_count, set_count, watched
    cdef public bint harvested
