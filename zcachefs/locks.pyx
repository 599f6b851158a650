"""A reentrant lock that compiled code takes without a call through Python."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pythread cimport (
    NOWAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_get_thread_ident,
    PyThread_release_lock,
)

from zcachefs.blocking import about_to_block

cdef extern from "pythread.h" nogil:
    int PyThread_acquire_lock_timed(PyThread_type_lock, long long microseconds, int interruptible)
    enum: PY_LOCK_ACQUIRED


cdef class Lock:
    def __cinit__(self, *, bint yields=False):
        self.lock, self.yields = PyThread_allocate_lock(), yields
        if self.lock == NULL:
            raise MemoryError

    def __dealloc__(self):
        if self.lock != NULL:
            PyThread_free_lock(self.lock)

    cpdef bint try_acquire(self) noexcept:
        cdef long thread = PyThread_get_thread_ident()
        if not (self.depth and self.owner == thread or PyThread_acquire_lock(self.lock, NOWAIT_LOCK)):
            return False
        self.owner = thread
        self.depth += 1
        return True

    cpdef int acquire(self) except -1:
        cdef int outcome
        if Lock.try_acquire(self):
            return 0
        if self.yields:
            about_to_block()
        while True:
            with nogil:
                outcome = PyThread_acquire_lock_timed(self.lock, -1, True)
            if outcome == PY_LOCK_ACQUIRED:
                self.owner, self.depth = PyThread_get_thread_ident(), 1
                return 0
            PyErr_CheckSignals()

    cpdef int release(self) except -1:
        if not self.depth or self.owner != PyThread_get_thread_ident():
            raise RuntimeError("this thread does not hold the lock")
        self.depth -= 1
        if not self.depth:
            PyThread_release_lock(self.lock)
        return 0

    def __enter__(self):
        Lock.acquire(self)

    def __exit__(self, kind, error, traceback):
        Lock.release(self)
