# Bit fields and hashing for the index kernels.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy


cdef inline uint64_t mix(uint64_t number) noexcept nogil:
    number = (number ^ number >> 32) * 0xD6E8FEB86659FD93ULL
    number = (number ^ number >> 32) * 0xD6E8FEB86659FD93ULL
    return number ^ number >> 32


cdef inline uint64_t scale(uint64_t number, uint64_t count) noexcept nogil:
    """The upper half of a hash as a number below `count`, keeping the order."""
    return (number >> 32) * count >> 32


cdef inline uint64_t load(const uint8_t* at) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, at, 8)
    return word


# Fields are at most 56 bits wide, and their array ends in 8 spare bytes.

cdef inline uint64_t get_field(const uint8_t* data, uint64_t bit, int width) noexcept nogil:
    return load(data + (bit >> 3)) >> (bit & 7) & ((1ULL << width) - 1)


cdef inline void set_field(uint8_t* data, uint64_t bit, int width, uint64_t value) noexcept nogil:
    cdef uint64_t mask = ((1ULL << width) - 1) << (bit & 7)
    cdef uint64_t word = load(data + (bit >> 3)) & ~mask | value << (bit & 7) & mask
    memcpy(data + (bit >> 3), &word, 8)


# A Bloom filter of `size` bits that starts at bit `start`.

cdef inline void bloom_add(
    uint8_t* data, uint64_t start, uint64_t size, int probes, uint64_t key_hash
) noexcept nogil:
    cdef uint64_t state = mix(key_hash), bit
    for _ in range(probes):
        bit = start + scale(state, size)
        data[bit >> 3] |= 1 << (bit & 7)
        state = state * 0x9E3779B97F4A7C15ULL + 1


cdef inline bint bloom_has(
    const uint8_t* data, uint64_t start, uint64_t size, int probes, uint64_t key_hash
) noexcept nogil:
    cdef uint64_t state = mix(key_hash), bit
    for _ in range(probes):
        bit = start + scale(state, size)
        if not data[bit >> 3] >> (bit & 7) & 1:
            return False
        state = state * 0x9E3779B97F4A7C15ULL + 1
    return True
