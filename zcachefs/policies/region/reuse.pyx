# cython: cdivision=True
"""The history that every front feeds: which objects are asked for again, and how soon.

An object has a standing, and an age since it was last used, in epochs. For a sample of the keys a
trial starts at each use, and lasts until the key is next asked for, whether or not it is still
cached by then. Keys are sampled by size, and a very large one counts several times. Trials and
expectations are tables of a fixed size, where a newcomer takes the place of whatever it collides
with.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from zcachefs.policies.records cimport is_ordered

NEW, RETURNED, READ = IS_NEW, IS_RETURNED, IS_READ
STANDINGS = STANDING_COUNT
BANDS = BAND_COUNT
AGES = OLDEST + 1
EPOCHS_A_TURNOVER = 32
FULL_WEIGHT = TRIALS_A_TURNOVER

cdef double EPOCHS = EPOCHS_A_TURNOVER
cdef double MOST_SIZE_WEIGHT = 4

# From the lowest bit, a trial is a standing, a stamp, the log of its weight, and a tag from the
# key's hash. An expectation has only the first and the last.
cdef enum:
    STANDING_BITS = 3
    STANDING_MASK = 7
    WEIGHT_SHIFT = 12
    WEIGHT_MASK = 15
    TAG_SHIFT = 16
    TRIALS_A_TURNOVER = 2048


cdef inline uint32_t tag_of(uint64_t key_hash) noexcept:
    return (<uint32_t>(key_hash >> 16) | 1) << TAG_SHIFT


cdef inline bint is_of(uint32_t slot, uint64_t key_hash) noexcept:
    return (slot ^ tag_of(key_hash)) >> TAG_SHIFT == 0


cdef inline uint32_t weight_of(uint32_t trial) noexcept:
    return 1 << (trial >> WEIGHT_SHIFT & WEIGHT_MASK)


cdef inline int band_of(int age) noexcept:
    return 32 - __builtin_clz(age) if age else 0


@cython.final
cdef class Reuse:
    def __init__(self, double turnover_bytes, double chunked_bytes, Ghosts ghosts):
        self.chunked_bytes = chunked_bytes
        self.ghosts = ghosts
        self.turnover_bytes = turnover_bytes
        self.typical_bytes = self.price = 1

    @property
    def typical_bytes(self):
        return self.typical

    @typical_bytes.setter
    def typical_bytes(self, double size_bytes):
        self.typical = size_bytes
        self.chunk_weight = self.weight_for(max(self.chunked_bytes, size_bytes))
        for number in range(SIZE_CLASSES):
            self.size_weights[number] = self.weight_for((4.5 + number % 4) * 2.0 ** (number // 4 - 2))

    cpdef void advance(self, Py_ssize_t size_bytes) noexcept:
        self.written_bytes += size_bytes
        self.clock += size_bytes * EPOCHS / self.turnover_bytes

    def end_epoch(self):
        cdef uint32_t running[<int>STANDING_COUNT][BAND_COUNT]
        cdef uint32_t trial
        cdef int at, age
        memset(running, 0, sizeof(running))
        for at in range(TRIAL_COUNT):
            if trial := self.trials[at]:
                age = self.age_of(trial >> STANDING_BITS)
                running[trial & STANDING_MASK][band_of(age)] += weight_of(trial)
                if age == OLDEST:
                    self.trials[at] = 0
        counts = self.hits, running
        memset(self.hits, 0, sizeof(self.hits))
        self.epoch += 1
        return counts

    def publish(self, assumed, learned):
        cdef double bands[BAND_COUNT]
        cdef double ages[OLDEST + 1]
        cdef int standing, age
        for standing in range(STANDING_COUNT):
            ages, bands = assumed[standing], learned[standing]
            for age in range(OLDEST + 1):
                self.plain[standing][age] = ages[age] * (standing < IS_RETURNED or age == OLDEST)
                self.sized[standing][age] = (age < OLDEST) * (
                    bands[band_of(age)] + ages[age] * (standing >= IS_RETURNED)
                )

    cdef int after_hit(self, int standing, uint32_t stamp) noexcept:
        """Reads within one epoch are often one use, so they raise it only so far."""
        if not self.age_of(stamp):
            return IS_GLANCED if standing == IS_NEW else max(standing, <int>IS_READ)
        if standing == IS_RETURNED:
            return IS_READ_TWICE
        return min(max(standing + 1, <int>IS_READ), <int>IS_READ_OFTEN)

    cdef void begin_trial(self, uint32_t space, uint64_t key_hash, int standing, double size_bytes) noexcept:
        cdef double weight = size_bytes * TRIALS_A_TURNOVER / self.turnover_bytes
        cdef uint32_t log_weight
        cdef uint32_t lot = key_hash & 0xFFFFFF if is_ordered(space) else key_hash >> 40
        if lot < weight * (1 << 24):
            log_weight = band_of(<int>min(0.75 * weight, 1 << WEIGHT_MASK - 1))  # To the nearest.
            self.trials[key_hash % TRIAL_COUNT] = (
                tag_of(key_hash)
                | log_weight << WEIGHT_SHIFT
                | (self.epoch & STAMP_MASK) << STANDING_BITS
                | standing
            )

    cdef void end_trial(self, uint64_t key_hash, bint asked_for) noexcept:
        cdef uint32_t trial = self.trials[key_hash % TRIAL_COUNT]
        cdef int band
        if is_of(trial, key_hash):
            band = band_of(self.age_of(trial >> STANDING_BITS))
            self.hits[trial & STANDING_MASK][band] += asked_for * weight_of(trial)
            self.trials[key_hash % TRIAL_COUNT] = 0

    cdef void expect(self, uint64_t key_hash, int standing) noexcept:
        """If the key is written soon, it starts with that standing."""
        cdef uint32_t* slot = self.expected + key_hash % EXPECTED_COUNT
        if standing >= IS_RETURNED:
            slot[0] = tag_of(key_hash) | max(standing, self.expected_of(key_hash))
        elif is_of(slot[0], key_hash):
            slot[0] = 0

    cdef int expected_of(self, uint64_t key_hash) noexcept:
        cdef uint32_t slot = self.expected[key_hash % EXPECTED_COUNT]
        return slot & STANDING_MASK if is_of(slot, key_hash) else IS_NEW

    cdef float weight_for(self, double size_bytes) noexcept:
        """A hit on a small object takes less room than one on a large object, but saves less work,
        so size counts only in part."""
        return min(max(sqrt(self.typical / size_bytes), 1 / MOST_SIZE_WEIGHT), MOST_SIZE_WEIGHT)
