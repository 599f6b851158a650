# Types for compiling hub.py, which lies on the path of every request.

cimport cython
from libc.stdint cimport uint64_t

from zcachefs.cache.values cimport Values
from zcachefs.concurrency cimport blocking
from zcachefs.concurrency.lingering cimport begin_slice, is_slice_over, linger
from zcachefs.shared.conversation cimport Conversation

cdef int _AT_ONCE


cdef class Guest:
    cdef readonly object fd
    cdef readonly Conversation conversation
    cdef object _unpacker
    cdef public object request, unsent, needs_its_task
    cdef public bint lags, is_gone


cdef class Hub:
    cdef Values _cache
    cdef readonly object pack, poll
    cdef dict _guests

    @cython.locals(guest=Guest, before=int, is_needed=bint, events=list)
    cpdef serve(self)

    @cython.locals(lags=uint64_t, data=bytes, reply=bytes, sent=Py_ssize_t)
    cdef bint _attend(self, Guest guest) except -1
