"""A lock and a bell that compiled code uses without running Python. No signal ends their waits."""

from cpython.pythread cimport (
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_get_thread_ident,
    PyThread_release_lock,
)

from zcachefs.concurrency.blocking cimport about_to_wait

cdef extern from "pythread.h" nogil:
    int PyThread_acquire_lock_timed(PyThread_type_lock, long long microseconds, int interruptible)


cdef PyThread_type_lock new_lock() except NULL:
    cdef PyThread_type_lock lock = PyThread_allocate_lock()
    if lock == NULL:
        raise MemoryError
    return lock


cdef bint take(PyThread_type_lock lock, double seconds) noexcept:
    cdef bint taken = PyThread_acquire_lock_timed(lock, 0, False)
    if seconds and not taken:
        with nogil:
            taken = PyThread_acquire_lock_timed(
                lock, -1 if seconds < 0 else <long long>(seconds * 1e6), False
            )
    return taken


cdef class Bell:
    def __cinit__(self):
        self.silence = new_lock()
        take(self.silence, 0)

    def __dealloc__(self):
        if self.silence != NULL:
            PyThread_free_lock(self.silence)

    cpdef void ring(self) noexcept:
        if not self.is_rung:
            self.is_rung = True
            PyThread_release_lock(self.silence)

    cpdef bint wait(self, double seconds=-1) noexcept:
        if not take(self.silence, seconds):
            return False
        self.is_rung = False
        return True


cdef class Lock:
    def __cinit__(self, *, bint yields=False):
        self.lock, self.yields = new_lock(), yields

    def __dealloc__(self):
        if self.lock != NULL:
            PyThread_free_lock(self.lock)

    @property
    def is_mine(self):
        return self.depth > 0 and self.owner == PyThread_get_thread_ident()

    cpdef bint try_acquire(self, double seconds=0) noexcept:
        cdef long thread = PyThread_get_thread_ident()
        if not (self.depth and self.owner == thread or take(self.lock, seconds)):
            return False
        self.owner = thread
        self.depth += 1
        return True

    cpdef int acquire(self) except -1:
        if not Lock.try_acquire(self):
            if self.yields:
                about_to_wait()
            Lock.try_acquire(self, -1)
        return 0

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
