from cpython.pythread cimport PyThread_type_lock


cdef class Lock:
    cdef PyThread_type_lock lock
    cdef long owner
    cdef Py_ssize_t depth
    cdef bint yields

    cpdef bint try_acquire(self) noexcept
    cpdef int acquire(self) except -1
    cpdef int release(self) except -1
