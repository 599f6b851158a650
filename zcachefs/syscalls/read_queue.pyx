"""Reads that are handed to the kernel in batches, and come back in any order."""


cdef class ReadQueue:
    """For one thread at a time."""

    cdef int submit(self, bint wait) except -1:
        raise NotImplementedError

    cdef Read* take(self) noexcept:
        return NULL
