# Types for compiling lookups.py, which lies on the path of every read.

cimport cython
from libc.stdint cimport uint64_t

from zcachefs.concurrency.fibers cimport Fiber, Scheduler
from zcachefs.concurrency.lingering cimport begin_slice, linger
from zcachefs.nbd.blocks cimport Blocks
from zcachefs.nbd.messages cimport Request, reply_head, take_request
from zcachefs.nbd.writes cimport Writes

cdef Py_ssize_t _MOST_BYTES, _BYTES_A_LOOKUP


cdef class Lookups:
    cdef Blocks _blocks
    cdef Writes _writes
    cdef Scheduler _fibers
    cdef uint64_t _size_bytes
    cdef bint _structured, _read_only, _is_patient
    cdef object _waiting, _glance
    cdef list _done
    cdef readonly Py_ssize_t held_bytes

    cpdef bint has_room(self) noexcept

    @cython.locals(request=Request, other=Request, fiber=Fiber, batch=list)
    @cython.locals(count=Py_ssize_t, is_inside=bint)
    cpdef Request start(self, bytearray received, bytearray unsent)

    @cython.locals(request=Request, fiber=Fiber, missed=list)
    cpdef list answer(self, bytearray unsent)
    cdef bint _write(self, Request request, bytearray received) except -1
