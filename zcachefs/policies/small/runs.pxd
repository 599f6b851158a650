# Types for compiling runs.py: each set-group and each segment has a run, and lookups read them.

from libc.stdint cimport int64_t


cdef class Run:
    cdef public object regions, starts
    cdef public int64_t serial, tick, end
