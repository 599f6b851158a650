# cython: cdivision=True
"""A ghost history: which keys were seen lately, at about twelve bits a key."""

from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free

cdef enum:
    KEYS_A_WORD = 5
    FIRST_WORDS = 256


cdef inline uint64_t pattern(uint64_t key_hash) noexcept:
    cdef uint64_t mixed = key_hash * 0x9E3779B97F4A7C15ULL, bits = 0
    for _ in range(5):
        bits |= 1ULL << (mixed >> 58)
        mixed <<= 6
    return bits


cdef inline uint64_t* word_of(Filter table, uint64_t key_hash) noexcept:
    return table.words + (key_hash * 0xD6E8FEB86659FD93ULL >> 16) % table.word_count


cdef Filter new_filter(uint64_t word_count) except *:
    """Its pages are cleared as they are first touched, so a large one holds nobody up."""
    cdef Filter table = Filter(<uint64_t*>calloc(word_count, 8), word_count)
    if table.words == NULL:
        raise MemoryError
    return table


cdef class Ghosts:
    """Two Bloom filters: keys go into the newer, and when that is full the older is forgotten."""

    def __init__(self, uint64_t span_bytes, Py_ssize_t most_memory_bytes):
        self.span_bytes = span_bytes
        self.most_words = max(most_memory_bytes // 16, FIRST_WORDS)
        self.newer = new_filter(FIRST_WORDS)
        self.older = new_filter(1)

    def __dealloc__(self):
        free(self.newer.words)
        free(self.older.words)

    @property
    def memory_bytes(self):
        return 8 * (self.newer.word_count + self.older.word_count)

    def __contains__(self, uint64_t key_hash):
        cdef uint64_t bits = pattern(key_hash)
        return (
            word_of(self.newer, key_hash)[0] & bits == bits
            or word_of(self.older, key_hash)[0] & bits == bits
        )

    cpdef add(self, uint64_t key_hash, uint64_t size_bytes):
        cdef double words
        cdef Filter newest
        if 2 * self.added_bytes >= self.span_bytes or <uint64_t>self.count >= KEYS_A_WORD * self.newer.word_count:
            # Sized for half the span, if the keys to come are like those just seen.
            words = 0.55 * self.count * self.span_bytes / max(self.added_bytes, 1) / KEYS_A_WORD
            newest = new_filter(<uint64_t>min(max(words, FIRST_WORDS), self.most_words))
            free(self.older.words)
            self.older, self.newer = self.newer, newest
            self.count = self.added_bytes = 0
        word_of(self.newer, key_hash)[0] |= pattern(key_hash)
        self.count += 1
        self.added_bytes += size_bytes
