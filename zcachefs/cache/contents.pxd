# Types for compiling contents.py, which lies on the path of every open.

cimport cython
from libc.stdint cimport int64_t

from zcachefs.policies.records cimport Record


cdef class Contents


cdef class Budget:
    cdef int64_t _limit_bytes, _used_bytes
    cdef dict _sizes

    cpdef make_room(self)
    cpdef charge(self, Contents contents, index, int64_t size_bytes)
    cpdef refund(self, Contents contents, index)


cdef class Contents:
    cdef object _chunks, _ids, _new_ids, _next_id, _read_end, _streamed_bytes
    cdef Budget _budget
    cdef dict _buffers
    cdef public object size_bytes
    cdef public Record head

    @cython.locals(parts=list)
    cpdef bytes read(self, offset, length)
    cpdef take_from(self, first)
    cpdef keep_buffer(self, index, bytearray buffer)
    cdef _chunk(self, index)
    cdef _drop_buffer(self, index)
