from cpython.pythread cimport PyThread_type_lock


cdef class Bell:
    cdef PyThread_type_lock silence
    cdef readonly bint is_rung

    cpdef void ring(self) noexcept
    cpdef bint wait(self, double seconds=*) noexcept


cdef class Lock:
    cdef PyThread_type_lock lock
    cdef long owner
    cdef Py_ssize_t depth, waiter_count
    cdef bint yields, is_locked

    cpdef bint try_acquire(self, double seconds=*) noexcept
    cdef bint contend(self, double seconds) noexcept
    cpdef int acquire(self) except -1
    cpdef int release(self) except -1
