# cython: cdivision=True
"""What the index holds in one region: how much, what it is worth, and when it expires.

An entry has no room for an expiry time. So those that expire at about the same time form a cohort
of their region, and the entry has its number. Once the last of them has expired the cohort lapses:
they are all dead at a stroke, and the number is free again when a sweep has cleared them out.
"""

cimport cython
from libc.stdint cimport UINT64_MAX, uint64_t
from libc.stdlib cimport free, realloc

cdef enum:
    TTL_OVER_SPREAD = 8  # A cohort's expiry times lie within this part of its TTL.


cdef extern from *:
    int __builtin_popcount(unsigned)


cdef class Usage:
    def __init__(self, uint64_t region, uint32_t slot, uint64_t last_use):
        self.region, self.slot, self.last_use = region, slot, last_use
        self.buffers = ()

    def __dealloc__(self):
        free(self.cohorts)

    @property
    def worth(self):
        if not self.live_bytes:
            return 0.0, 0.0, 0.0
        cdef Worth worth = self.estimate
        return max(worth.whole, 0.0), max(worth.with_rescue, 0.0), max(worth.rescue_bytes, 0.0)

    @property
    def expiries(self):
        return [
            (self.cohorts[at].earliest_ms, self.cohorts[at].latest_ms)
            for at in range(self.cohort_count)
        ]

    @expiries.setter
    def expiries(self, spans):
        for earliest_ms, latest_ms in spans[:MOST_COHORTS - self.cohort_count]:
            add_cohort(self)[0] = Cohort(earliest_ms, latest_ms, 0, 0, 0)

    cdef void count(self, int cohort, int entries, int objects, Py_ssize_t size_bytes) noexcept:
        self.entries += entries
        self.objects += objects
        self.live_bytes += size_bytes
        if cohort:
            self.cohorts[cohort - 1].entries += entries
            self.cohorts[cohort - 1].objects += objects
            self.cohorts[cohort - 1].size_bytes += size_bytes

    cdef int cohort_for(self, uint64_t expires_ms, uint64_t now_ms) except -1:
        """One that does not lapse before that time; 0 if all have lapsed.

        By preference one that stays narrow, or a new one; failing both, the next to lapse after it.
        """
        cdef int number, vacant = 0, next_after = 0, last = 0
        cdef uint64_t earliest_ms, latest_ms
        cdef Cohort* cohort
        for number in range(1, self.cohort_count + 1):
            cohort = self.cohorts + number - 1
            if not cohort.entries:
                vacant = vacant if self.lapsed >> number & 1 else number
                continue
            earliest_ms = min(cohort.earliest_ms, expires_ms)
            latest_ms = max(cohort.latest_ms, expires_ms)
            if latest_ms - earliest_ms <= (max(earliest_ms, now_ms) - now_ms) // TTL_OVER_SPREAD:
                cohort.earliest_ms, cohort.latest_ms = earliest_ms, latest_ms
                return number
            if not last or cohort.latest_ms > self.cohorts[last - 1].latest_ms:
                last = number
            if cohort.latest_ms >= expires_ms:
                if not next_after or cohort.latest_ms < self.cohorts[next_after - 1].latest_ms:
                    next_after = number
        if not vacant and self.cohort_count < MOST_COHORTS:
            add_cohort(self)
            vacant = self.cohort_count
        if vacant:
            self.cohorts[vacant - 1] = Cohort(expires_ms, expires_ms, 0, 0, 0)
            return vacant
        if last and not next_after:
            self.cohorts[last - 1].latest_ms = expires_ms
        return next_after or last

    cdef uint64_t lapse(self, uint64_t now_ms) noexcept:
        """Stop counting the cohorts that have expired. Returns when the next will have."""
        cdef uint64_t next_ms = UINT64_MAX
        cdef Py_ssize_t before = self.live_bytes
        cdef Cohort cohort
        cdef int number
        for number in range(1, self.cohort_count + 1):
            cohort = self.cohorts[number - 1]
            if cohort.entries and cohort.latest_ms <= now_ms:
                self.count(
                    number, -<int>cohort.entries, -<int>cohort.objects, -<Py_ssize_t>cohort.size_bytes
                )
                self.lapsed |= 1 << number
            elif cohort.entries:
                next_ms = min(next_ms, cohort.latest_ms)
        if self.live_bytes < before:
            scale(&self.estimate, <double>self.live_bytes / before)
        return next_ms

    cdef void begin_sweep(self) noexcept:
        self.census = Worth(0, 0, 0)
        self.lapsed_before_sweep = self.lapsed

    cdef void end_sweep(self) noexcept:
        self.estimate = self.census
        self.lapsed &= ~self.lapsed_before_sweep
        self.lapsed_before_sweep = 0

    cpdef bint is_spent(self) noexcept:
        return 2 * __builtin_popcount(self.lapsed) > self.cohort_count == MOST_COHORTS


cdef Cohort* add_cohort(Usage usage) except NULL:
    cdef Cohort* cohorts = <Cohort*>realloc(usage.cohorts, (usage.cohort_count + 1) * sizeof(Cohort))
    if cohorts == NULL:
        raise MemoryError
    usage.cohorts = cohorts
    cohorts[usage.cohort_count] = Cohort(0, 0, 0, 0, 0)
    usage.cohort_count += 1
    return cohorts + usage.cohort_count - 1


cdef void scale(Worth* worth, double share) noexcept:
    worth.whole *= share
    worth.with_rescue *= share
    worth.rescue_bytes *= share


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class Location:
    def __eq__(self, other):
        return isinstance(other, Location) and other.is_at(self.usage.region, self.offset)

    def is_at(self, uint64_t region_id, Py_ssize_t offset):
        return self.usage.region == region_id and self.offset == offset
