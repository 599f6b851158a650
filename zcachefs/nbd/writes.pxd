# Types for compiling writes.py, which lies on the path of every write.

cimport cython
from libc.stdint cimport int64_t

from zcachefs.nbd.blocks cimport Blocks

cdef double _SLOW_SECONDS, _LOOP_SHARE


cdef class Writes:
    cdef Blocks _blocks
    cdef object _copies, _intents, _origin, _claims
    cdef bint _around, _may_be_quick
    cdef double _slow_until

    @cython.locals(blocks=Blocks, length=Py_ssize_t, kept_bytes=Py_ssize_t)
    @cython.locals(started=double, seconds=double)
    cpdef write(self, int64_t offset, bytes data, bint is_scan)

    @cython.locals(length=Py_ssize_t)
    cpdef bint write_now(self, int64_t offset, bytes data, bint is_scan) except -1
