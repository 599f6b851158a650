# Types for compiling blocks.py, which lies on the path of every read.

cimport cython
from libc.stdint cimport int64_t

from zcachefs.cache.values cimport Values
from zcachefs.nbd.messages cimport Request

cpdef bytes key_of(block)
cpdef blocks_of(int64_t offset, int64_t length)


cdef class Blocks:
    cdef Values _cache
    cdef object _folder
    cdef dict _streams
    cdef int64_t _scan_bytes

    @cython.locals(run=int64_t)
    cpdef bint is_scan(self, int64_t offset, int64_t length) except -1

    @cython.locals(keys=list, ends=list, found=list, records=list, request=Request)
    cpdef list read(self, list requests)

    @cython.locals(parts=list, start=Py_ssize_t)
    cdef bytes _data_of(self, Request request, list records)
