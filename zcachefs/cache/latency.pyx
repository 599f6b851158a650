# cython: cdivision=True
"""Latency percentiles, from a histogram with eight buckets for each doubling: within 7%."""

from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from itertools import accumulate

cdef extern from *:
    int leading_zeros "__builtin_clzll"(uint64_t) nogil

_SHARES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p999": 0.999}


cdef class Latency:
    cpdef uint64_t start(self) noexcept:
        cdef timespec now
        clock_gettime(CLOCK_MONOTONIC, &now)
        return now.tv_sec * 1_000_000_000ULL + now.tv_nsec

    cpdef void stop(self, uint64_t started_ns) noexcept:
        cdef uint64_t elapsed = Latency.start(self) - started_ns
        cdef int shift = 60 - leading_zeros(elapsed | 8)
        self.counts[8 * shift + (elapsed >> shift)] += 1

    def percentiles(self):
        totals, found = list(accumulate(self.counts)), {}
        for name, share in _SHARES.items() if totals[-1] else ():
            bucket = sum([total < share * totals[-1] for total in totals])
            shift = max(bucket // 8 - 1, 0)
            found[name] = (bucket - 8 * shift + 0.5) * 2**shift / 1e9
        return found
