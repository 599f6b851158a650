# cython: cdivision=True
"""The cache's sequence numbers: record versions, chunk ids and extent stamps."""

from posix.time cimport CLOCK_REALTIME, clock_gettime, timespec

from array import array

from zcachefs.errors import DamageError

cdef enum:
    SHIFT = 24
    MOST_SECONDS_BACK = 2
    MOST_SECONDS_AHEAD = 365 * 86400
    MOST_ERAS = 16
SECOND = 1 << SHIFT


cdef int64_t system_seconds() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_REALTIME, &now)
    return now.tv_sec


cdef bint is_the_systems(wall) except -1:
    return type(wall) is type(len) and (wall.__module__, wall.__name__) == ("time", "time")


cdef class Sequence:
    """Numbers that only grow. The upper 32 of their 56 bits keep pace with the clock's seconds.

    So a version doubles as a modification time, and numbers that were handed out but lost in a
    crash are not handed out again. Where the clock jumps, the numbers do not: an era begins, with
    its own skew between the two.
    """

    def __init__(self, wall):
        self.wall, self.is_system = wall, is_the_systems(wall)
        self.eras = [(0, 0)]

    cpdef uint64_t take(self, uint64_t count=1) except 0:
        cdef int64_t now = system_seconds() if self.is_system else <int64_t><double>self.wall(), second = self.last >> SHIFT
        if not -MOST_SECONDS_BACK <= now + self.skew - second <= MOST_SECONDS_AHEAD:
            self.begin_era(second + 1, second + 1 - now)
        cdef uint64_t first = max(<uint64_t>max(now + self.skew, 0) << SHIFT, self.last + 1)
        self.last = first + count - 1
        return first

    cdef begin_era(self, int64_t second, int64_t skew):
        """When there are too many, the one that differs least from the era before it goes."""
        cdef list eras = self.eras
        self.skew = skew
        eras.append((second, skew))
        if len(eras) > MOST_ERAS:
            steps = [abs(eras[at][1] - eras[at - 1][1]) for at in range(1, MOST_ERAS)]
            del eras[1 + steps.index(min(steps))]
        if self.on_era is not None:
            self.on_era(self.state())

    cpdef int64_t time_ns(self, uint64_t number) except? -1:
        cdef int64_t second = number >> SHIFT, first, skew = 0
        for first, skew in reversed(self.eras):
            if first <= second:
                break
        return (second - skew) * 1_000_000_000 + <int64_t>(number & ((1 << SHIFT) - 1))

    def state(self):
        return array("q", [number for era in self.eras for number in era]).tobytes()

    def restore(self, bytes state not None):
        if not state or len(state) % 16:
            raise DamageError("the eras do not decode")
        numbers = array("q", state)
        if max(map(abs, numbers)) >> 48:
            raise DamageError("the eras are not possible")
        self.eras = list(zip(numbers[::2], numbers[1::2]))
        self.skew = numbers[-1]
