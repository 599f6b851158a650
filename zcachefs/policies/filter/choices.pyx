# cython: cdivision=True
"""Flashield's multiple-choice index. It holds no key: a key may be any entry of its two buckets
whose segment's filter agrees.

From the bottom, an entry is a ghost bit, two CLOCK bits, a hash id and a segment (0 when free). The
hash id picks one of 16 neighbouring pages of the segment.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.small.bits cimport get_field, mix, scale, set_field
from zcachefs.policies.small.ribbon cimport may_hold

cdef enum:
    GHOST = 1
    CLOCK = 6
    CLOCK_STEP = 2
    WAYS = 8

HASH_FUNCTIONS = 16


cpdef uint64_t page_of(uint64_t key_hash, uint64_t hash_id, uint32_t page_count):
    return (scale(mix(key_hash + 1), page_count) + hash_id) % max(page_count, 1)


cdef class Choices:
    cdef bytearray storage
    cdef readonly object data
    cdef readonly list filters
    cdef readonly Py_ssize_t bucket_count, count, ghosts
    cdef readonly int segment_bits
    cdef uint8_t* bits
    cdef uint64_t hand
    cdef int width

    def __cinit__(self, uint32_t bucket_count, uint8_t segment_bits):
        if not bucket_count or segment_bits > 24:
            raise ValueError("the index has no possible shape")
        self.bucket_count, self.segment_bits = bucket_count, segment_bits
        self.width = segment_bits + 7
        self.storage = bytearray(self.bucket_count * self.width + 8)
        self.data = memoryview(self.storage)  # Which also keeps it from being resized.
        self.bits = <uint8_t*><char*>self.storage
        self.filters = [None] * (1 << segment_bits)

    cdef inline uint64_t entry(self, uint64_t slot) noexcept:
        return get_field(self.bits, slot * self.width, self.width)

    cdef inline void change(self, uint64_t slot, uint64_t entry) noexcept:
        cdef uint64_t old = self.entry(slot)
        self.count += (entry != 0) - (old != 0)
        self.ghosts += <int>(entry & GHOST) - <int>(old & GHOST)
        set_field(self.bits, slot * self.width, self.width, entry)

    cdef inline uint64_t bucket(self, uint64_t key_hash, int which) noexcept:
        return scale(mix(key_hash) if which else key_hash, self.bucket_count)

    cdef int check(self, uint64_t slot) except -1:
        if slot >= <uint64_t>self.bucket_count * WAYS:
            raise IndexError("there is no such entry")
        return 0

    def candidates(self, uint64_t key_hash):
        cdef uint64_t slot, entry
        cdef int which, way
        found = []
        for which in range(2):
            for way in range(WAYS):
                slot = self.bucket(key_hash, which) * WAYS + way
                entry = self.entry(slot)
                ribbon = self.filters[entry >> 7]
                if ribbon is not None and may_hold(<bytes?>ribbon, key_hash):
                    found.append((slot, entry >> 7, entry >> 3 & 15))
        return found

    cpdef bint insert(self, uint64_t key_hash, uint64_t segment, uint64_t hash_id):
        cdef uint64_t slot = 0, best_slot = 0, first
        cdef int which, way, free, best = 0
        for which in range(2):
            first, free = self.bucket(key_hash, which) * WAYS, 0
            for way in range(WAYS):
                if not self.entry(first + way):
                    slot, free = first + way, free + 1
            if free > best:
                best_slot, best = slot, free
        if best:
            self.change(best_slot, segment << 7 | (hash_id & 15) << 3 | CLOCK_STEP)
        return best > 0

    def place(self, list records not None, uint64_t segment, uint32_t page_count, uint16_t room):
        cdef bytearray scratch = bytearray(2 * (self.bucket_count + max(page_count, 1)))
        cdef uint16_t* taken = <uint16_t*><char*>scratch
        cdef uint16_t* used = taken + self.bucket_count
        cdef uint64_t key_hash, first, second, hash_id, page
        cdef Py_ssize_t size, attempt, outcome
        cdef Record record
        pages = []
        for record in records:
            key_hash, size = record.key_hash, record.measure()
            first, second = self.bucket(key_hash, 0), self.bucket(key_hash, 1)
            outcome = -1
            for attempt in range(16):
                hash_id = (key_hash + attempt) & 15
                page = page_of(key_hash, hash_id, page_count)
                # Keys that share a bucket differ in hash id, so a page confirms only its own entry.
                if used[page] + size > room or (taken[first] | taken[second]) >> hash_id & 1:
                    continue
                if self.insert(key_hash, segment, hash_id):
                    used[page] += size
                    taken[first] |= 1 << hash_id
                    taken[second] |= 1 << hash_id
                    outcome = page
                break
            pages.append(outcome)
        return pages

    def touch(self, uint64_t slot):
        self.check(slot)
        if self.entry(slot):
            self.change(slot, self.entry(slot) & ~GHOST | CLOCK)

    def clear(self, uint64_t slot):
        self.check(slot)
        cdef uint64_t entry = self.entry(slot)
        self.change(slot, 0)
        return not entry & GHOST and entry & CLOCK > CLOCK_STEP

    def cool(self, Py_ssize_t most_hot):
        cdef uint64_t entry
        while self.count - self.ghosts > max(most_hot, 0):
            self.hand = (self.hand + 1) % (self.bucket_count * WAYS)
            entry = self.entry(self.hand)
            if entry:
                self.change(self.hand, entry - CLOCK_STEP if entry & CLOCK else entry | GHOST)

    def census(self):
        cdef uint64_t slot, entry
        counts = [0] * len(self.filters)
        self.count = self.ghosts = 0
        for slot in range(<uint64_t>self.bucket_count * WAYS):
            entry = self.entry(slot)
            if entry and self.filters[entry >> 7] is None:
                set_field(self.bits, slot * self.width, self.width, 0)
            elif entry:
                counts[entry >> 7] += 1
                self.count += 1
                self.ghosts += entry & GHOST
        return counts
