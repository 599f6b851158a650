# Types for compiling blocks.py, which lies on the path of every read.

cimport cython
from libc.stdint cimport int64_t, uint64_t

from zcachefs.cache.values cimport Values
from zcachefs.nbd.messages cimport Request

cdef Py_ssize_t _STREAMS, _STRETCH_BYTES, _BLOCKS_A_BATCH
cdef bytes _ZEROS, _ZERO_STRETCH

cpdef bytes key_of(block)


cdef class Blocks:
    cdef Values _cache
    cdef object _copies, _folder
    cdef readonly object trust
    cdef dict _streams
    cdef int64_t _cutoff_bytes, _size_bytes

    @cython.locals(run=int64_t)
    cpdef bint is_scan(self, int64_t offset, int64_t length) except -1

    @cython.locals(keys=list, ends=list, found=list, records=list, request=Request)
    @cython.locals(is_sure=bint, size=uint64_t, number=Py_ssize_t)
    @cython.locals(first=Py_ssize_t, end=Py_ssize_t, hits=Py_ssize_t)
    cpdef list read(self, list requests)

    @cython.locals(kept_bytes=int64_t, size=int64_t, end=int64_t, at=int64_t, stop=int64_t)
    cpdef Py_ssize_t keep(self, int64_t offset, bytes data, era, held=*) except -1

    @cython.locals(size=int64_t, first=int64_t, stop=int64_t)
    cpdef drop(self, int64_t offset, int64_t length)
    cdef Py_ssize_t _keep(self, block, bytes value, era) except -1


@cython.locals(parts=list)
cdef bytes _joined(list records, Py_ssize_t start, Py_ssize_t length)
