cimport cython
from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.ghosts cimport Ghosts

cdef enum Standing:
    IS_NEW, IS_GLANCED, IS_RETURNED, IS_READ, IS_READ_TWICE, IS_READ_OFTEN, STANDING_COUNT

cdef enum:
    STAMP_MASK = 0x1FF
    OLDEST = 255
    BAND_COUNT = 9
    TRIAL_COUNT = 8192
    EXPECTED_COUNT = 4096
    SIZE_CLASSES = 128


cdef extern from *:
    int __builtin_clz(unsigned)


cdef inline int class_of(uint32_t size_bytes) noexcept:
    """Four to each doubling."""
    cdef int zeros = __builtin_clz(size_bytes | 1)
    return 4 * (31 - zeros) + (size_bytes << zeros >> 29 & 3)


@cython.final
cdef class Reuse:
    cdef readonly Ghosts ghosts
    cdef public uint64_t epoch
    cdef readonly uint64_t written_bytes
    cdef public double clock, turnover_bytes, price
    cdef double typical, chunked_bytes
    cdef float chunk_weight
    cdef float size_weights[SIZE_CLASSES]
    cdef uint32_t trials[TRIAL_COUNT]
    cdef uint32_t expected[EXPECTED_COUNT]
    cdef uint64_t hits[<int>STANDING_COUNT][BAND_COUNT]
    # A density is the one, plus the other times a weight for the object's size.
    cdef float plain[<int>STANDING_COUNT][OLDEST + 1]
    cdef float sized[<int>STANDING_COUNT][OLDEST + 1]

    cpdef void advance(self, Py_ssize_t size_bytes) noexcept
    cdef int after_hit(self, int standing, uint32_t stamp) noexcept
    cdef void begin_trial(self, uint32_t space, uint64_t key_hash, int standing, double size_bytes) noexcept
    cdef void end_trial(self, uint64_t key_hash, bint asked_for) noexcept
    cdef void expect(self, uint64_t key_hash, int standing) noexcept
    cdef int expected_of(self, uint64_t key_hash) noexcept
    cdef float weight_for(self, double size_bytes) noexcept

    # Inline, since each sweep of the index calls them for every entry.

    cdef inline int age_of(self, uint32_t stamp) noexcept:
        return min(<int>((self.epoch - stamp) & STAMP_MASK), <int>OLDEST)

    cdef inline float density(self, int standing, uint32_t stamp, uint32_t size_bytes, bint is_chunk) noexcept:
        """Size counts only where there is a sign of reuse. All the chunks of a value weigh alike."""
        cdef int age = self.age_of(stamp)
        cdef float weight = self.chunk_weight if is_chunk else self.size_weights[class_of(size_bytes)]
        return self.plain[standing][age] + self.sized[standing][age] * weight
