# cython: cdivision=True
"""A ghost history: which keys were seen lately, at about twelve bits a key."""

from libc.stdint cimport uint64_t

cdef enum:
    KEYS_A_WORD = 5
    FIRST_WORDS = 256


cdef inline uint64_t pattern(uint64_t key_hash) noexcept:
    cdef uint64_t mixed = key_hash * 0x9E3779B97F4A7C15ULL, bits = 0
    for _ in range(5):
        bits |= 1ULL << (mixed >> 58)
        mixed <<= 6
    return bits


cdef inline uint64_t* word_of(bytearray table, uint64_t key_hash) noexcept:
    cdef uint64_t words = len(table) // 8
    return <uint64_t*><char*>table + (key_hash * 0xD6E8FEB86659FD93ULL >> 16) % words


cdef class Ghosts:
    """Two Bloom filters: keys go into the newer, and when that is full the older is forgotten."""

    def __init__(self, uint64_t span_bytes, Py_ssize_t most_memory_bytes):
        self.span_bytes = span_bytes
        self.most_words = max(most_memory_bytes // 16, FIRST_WORDS)
        self.newer = bytearray(8 * FIRST_WORDS)
        self.older = bytearray(8)

    @property
    def memory_bytes(self):
        return len(self.newer) + len(self.older)

    def __contains__(self, uint64_t key_hash):
        cdef uint64_t bits = pattern(key_hash)
        return (
            word_of(self.newer, key_hash)[0] & bits == bits
            or word_of(self.older, key_hash)[0] & bits == bits
        )

    cpdef add(self, uint64_t key_hash, uint64_t size_bytes):
        cdef double words
        if 2 * self.added_bytes >= self.span_bytes or self.count * 8 >= KEYS_A_WORD * len(self.newer):
            # Sized for half the span, if the keys to come are like those just seen.
            words = 0.55 * self.count * self.span_bytes / max(self.added_bytes, 1) / KEYS_A_WORD
            self.older = self.newer
            self.newer = bytearray(8 * <Py_ssize_t>min(max(words, FIRST_WORDS), self.most_words))
            self.count = self.added_bytes = 0
        word_of(self.newer, key_hash)[0] |= pattern(key_hash)
        self.count += 1
        self.added_bytes += size_bytes
