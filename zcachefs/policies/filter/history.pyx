# cython: cdivision=True
"""The ghost history: how often a key was missed, at two bytes a key.

A word holds four entries, the latest lowest, and forgets the fifth. From the top, an entry is
twelve bits of the hash, whether the key has been missed since it last left the tier, and a count.
"""

from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free

from zcachefs.policies.small.bits cimport mix

cdef enum:
    COUNT = 7
    MISSED = 8
    STATE = COUNT | MISSED
    BACK = 2

CAME_BACK = BACK


cdef class History:
    cdef uint64_t* words
    cdef uint64_t word_count

    def __cinit__(self, uint64_t size_bytes):
        self.word_count = size_bytes // 8 + 1
        self.words = <uint64_t*>calloc(self.word_count, 8)
        if self.words == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.words)

    cdef int exchange(self, uint64_t key_hash, int state) noexcept:
        """The key's state, or -1. Unless the new one is -1, it becomes the word's latest."""
        cdef uint64_t mixed = mix(key_hash), tag = max(mixed >> 52, 1), entry = 0, newer, older
        cdef uint64_t* word = self.words + (mixed << 12 >> 12) % self.word_count
        cdef int shift
        for shift in range(0, 64, 16):
            entry = word[0] >> shift & 0xFFFF
            if entry >> 4 == tag:
                break
        if state >= 0:
            newer, older = word[0] & (1ULL << shift) - 1, word[0] >> shift >> 16 << 16 << shift
            word[0] = older | newer << 16 | tag << 4 | state
        return entry & STATE if entry >> 4 == tag else -1

    cpdef int misses(self, uint64_t key_hash):
        return max(self.exchange(key_hash, -1), 0) & COUNT

    def note_miss(self, uint64_t key_hash):
        cdef int state = self.exchange(key_hash, -1)
        if state < 0:
            self.exchange(key_hash, MISSED | 1)
        elif not state & MISSED:
            self.exchange(key_hash, MISSED | min(max(state + 1, BACK), COUNT))

    def note_leaving(self, uint64_t key_hash):
        self.exchange(key_hash, self.misses(key_hash))
