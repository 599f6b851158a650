"""A lock and a bell that compiled code uses without running Python. No signal ends their waits."""

from cpython.pythread cimport (
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_get_thread_ident,
    PyThread_release_lock,
)

from zcachefs.concurrency.blocking cimport about_to_wait, current_fiber

cdef extern from "pythread.h" nogil:
    int PyThread_acquire_lock_timed(PyThread_type_lock, long long microseconds, int interruptible)


cdef inline long caller() noexcept:
    """A fiber holds a lock for itself, not for the others of its thread."""
    return <long>current_fiber() or PyThread_get_thread_ident()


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
    """The GIL guards it. The system's lock is taken only once somebody has to wait."""

    def __cinit__(self, *, bint yields=False):
        self.lock, self.yields = new_lock(), yields

    def __dealloc__(self):
        if self.lock != NULL:
            PyThread_free_lock(self.lock)

    @property
    def is_mine(self):
        return self.depth > 0 and self.owner == caller()

    cpdef bint try_acquire(self, double seconds=0) noexcept:
        cdef long taker = caller()
        if not (self.depth and self.owner == taker):
            if (self.depth or self.waiter_count) and not self.contend(seconds):
                return False
        self.owner = taker
        self.depth += 1
        return True

    cdef bint contend(self, double seconds) noexcept:
        if self.depth and not self.is_locked:
            self.is_locked = take(self.lock, 0)  # For its holder.
        self.waiter_count += 1
        cdef bint taken = take(self.lock, seconds)
        self.waiter_count -= 1
        self.is_locked |= taken
        return taken

    cpdef int acquire(self) except -1:
        if not Lock.try_acquire(self):
            if self.yields:
                about_to_wait()
            Lock.try_acquire(self, -1)
        return 0

    cpdef int release(self) except -1:
        if not self.depth or self.owner != caller():
            raise RuntimeError("this thread does not hold the lock")
        self.depth -= 1
        if self.is_locked and not self.depth:
            self.is_locked = False
            PyThread_release_lock(self.lock)
        return 0

    def __enter__(self):
        Lock.acquire(self)

    def __exit__(self, kind, error, traceback):
        Lock.release(self)
