# Types for compiling blocks.py, which lies on the path of every read.

cimport cython
from libc.stdint cimport int64_t, uint64_t

from zcachefs.cache.values cimport Values
from zcachefs.nbd.messages cimport Request

cdef Py_ssize_t _STREAMS

cpdef bytes key_of(block)


cdef class Blocks:
    cdef Values _cache
    cdef object _copies, _folder
    cdef dict _streams
    cdef int64_t _scan_bytes

    @cython.locals(run=int64_t)
    cpdef bint is_scan(self, int64_t offset, int64_t length) except -1

    @cython.locals(keys=list, ends=list, found=list, records=list, request=Request)
    @cython.locals(size=uint64_t, number=Py_ssize_t)
    @cython.locals(first=Py_ssize_t, end=Py_ssize_t, hits=Py_ssize_t)
    cpdef list read(self, list requests)


@cython.locals(parts=list)
cdef bytes _joined(list records, Py_ssize_t start, Py_ssize_t length)
