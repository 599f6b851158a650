# CRC-32C of a short stretch by the processor's own instruction: a call through Python to the
# `crc32c` package, which gives the same values, takes longer than the sum.

from libc.stdint cimport uint8_t, uint32_t

cdef extern from * nogil:
    """
    #include <string.h>
    #ifdef __x86_64__
    #define has_short_crc32c() __builtin_cpu_supports("sse4.2")
    __attribute__((target("sse4.2")))
    static uint32_t short_crc32c(const uint8_t* at, const uint8_t* end, uint32_t seed) {
        uint64_t sum = ~seed, word;
        for (; end - at >= 8; at += 8) {
            memcpy(&word, at, 8);
            sum = __builtin_ia32_crc32di(sum, word);
        }
        while (at < end) sum = __builtin_ia32_crc32qi(sum, *at++);
        return ~sum;
    }
    #else
    #define has_short_crc32c() 0
    #define short_crc32c(at, end, seed) 0
    #endif
    """
    bint has_short_crc32c()
    uint32_t short_crc32c(const uint8_t* at, const uint8_t* end, uint32_t seed)
