# cython: cdivision=True
"""The cache's sequence numbers: record versions, chunk ids and extent stamps."""

cdef enum:
    SHIFT = 24
SECOND = 1 << SHIFT


cdef class Sequence:
    """Numbers that only grow. The upper 32 of their 56 bits follow the clock's seconds.

    So a version doubles as a modification time, and numbers that were handed out but lost in a
    crash are not handed out again. Order never depends on the clock.
    """

    def __init__(self, clock):
        self.clock = clock

    cpdef uint64_t take(self, uint64_t count=1) except 0:
        cdef double now = self.clock()
        cdef uint64_t first = <uint64_t>min(max(now, 0.0), 4.0e9) << SHIFT
        first = max(first, self.last + 1)
        self.last = first + count - 1
        return first
