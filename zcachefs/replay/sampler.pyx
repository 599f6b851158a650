# cython: cdivision=True
"""Draws the requests of a generated workload. A key's size follows from the key: no table."""

from array import array
from itertools import accumulate

from libc.stdint cimport uint64_t

from zcachefs.replay.mixing cimport mix

from zcachefs.replay.requests import DELETE, GET, SET, UNTIMED_STEP_SECONDS

# The kinds of request, in the order of `generated.Mix`.
cdef enum:
    POPULAR_GET, POPULAR_SET, POPULAR_DELETE, NEW_GET, NEW_SET, RECENT_GET

cdef uint64_t FIRST_NEW_KEY = 1ULL << 63
cdef const char* HEX = b"0123456789abcdef"


cdef inline double fraction(uint64_t bits) noexcept:
    return (bits >> 11) / 9007199254740992.0


cdef class Distribution:
    cdef double[::1] starts, widths, cumulative

    def __init__(self, buckets):
        starts, widths, weights = zip(*[bucket for bucket in buckets if bucket[2] > 0])
        self.starts, self.widths = array("d", starts), array("d", widths)
        self.cumulative = array("d", accumulate(weights))

    cdef uint64_t draw(self, uint64_t bits) except? 0:
        cdef Py_ssize_t low = 0, high = self.cumulative.shape[0] - 1, middle
        cdef double target = fraction(bits) * self.cumulative[high]
        while low < high:
            middle = (low + high) // 2
            if self.cumulative[middle] > target:
                high = middle
            else:
                low = middle + 1
        return <uint64_t>(self.starts[low] + fraction(mix(bits)) * self.widths[low])


cdef class Sampler:
    cdef Distribution kinds, popularity, sizes, key_sizes
    cdef uint64_t salt, state, new_keys, requests

    def __init__(self, shares, popularity, sizes, key_sizes, seed):
        self.kinds = Distribution([(kind, 0, share) for kind, share in enumerate(shares)])
        self.popularity = Distribution(popularity)
        self.sizes, self.key_sizes = Distribution(sizes), Distribution(key_sizes)
        self.salt = mix(seed % 2**64)
        self.state = mix(self.salt)

    cdef uint64_t random(self) noexcept:
        self.state += 1
        return mix(self.state)

    def take(self, Py_ssize_t count):
        cdef list batch = []
        cdef uint64_t kind, number, size_bytes
        cdef double step_seconds = UNTIMED_STEP_SECONDS
        cdef char[16] key
        cdef int at
        operations = (GET, SET, DELETE, GET, SET, GET)
        for _ in range(count):
            kind = self.kinds.draw(self.random())
            if kind == NEW_GET or kind == NEW_SET:
                self.new_keys += 1
                number = FIRST_NEW_KEY + self.new_keys
            else:
                number = self.popularity.draw(self.random())
            if kind == RECENT_GET:
                number = FIRST_NEW_KEY + self.new_keys - number % max(self.new_keys, 1)
            number = mix(number ^ self.salt)
            size_bytes = 0
            if kind != RECENT_GET:
                size_bytes = self.sizes.draw(number) + self.key_sizes.draw(mix(~number))
            for at in range(16):
                key[at] = HEX[(number >> 4 * at) & 15]
            batch.append(
                (self.requests * step_seconds, operations[kind], key[:16], size_bytes, 0.0)
            )
            self.requests += 1
        return batch
