# Types for compiling scheduling.py, which lies on the path of every request.

from zcachefs.concurrency.fibers cimport Scheduler
from zcachefs.concurrency.lingering cimport begin_slice, is_slice_over, linger


cdef class _BargingLock:
    cdef object _waiters
    cdef bint _held, _waking


cdef class _Readable:
    cdef Scheduler _fibers
    cdef bint _has_greeted
    cdef object _greeting, _most_background
