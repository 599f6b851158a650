# cython: cdivision=True, boundscheck=False
"""A filter for keys that are all known at once: Dillinger and Walzer's homogeneous ribbon.

It errs for about one key in 2**bits, at 1.09 times that many bits a key; a Bloom filter needs 1.44
times. Each key is an equation over 64 neighbouring unknowns, and the filter is `bits` random
solutions of them all. The first byte is `bits`; then come the solutions, interleaved by the word.
"""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from zcachefs.policies.small.bits cimport load, mix, scale

cdef extern from *:
    int parity "__builtin_parityll"(uint64_t) nogil
    int trailing_zeros "__builtin_ctzll"(uint64_t) nogil

cdef enum:
    KEYS_A_STEP = 4096


cdef inline uint64_t start_of(uint64_t key_hash, uint64_t blocks) noexcept nogil:
    return scale(key_hash << 32, 64 * (blocks - 1))


cdef inline uint64_t row_of(uint64_t key_hash) noexcept nogil:
    return key_hash * 0x9E3779B97F4A7C15ULL | 1


cdef void add_equation(uint64_t* rows, uint64_t blocks, uint64_t key_hash) noexcept:
    cdef uint64_t start = start_of(key_hash, blocks), row = row_of(key_hash)
    while row and rows[start]:
        row ^= rows[start]
        if row:
            start += trailing_zeros(row)
            row >>= trailing_zeros(row)
    if row:
        rows[start] = row


cdef void solve_block(
    const uint64_t* rows, Py_ssize_t block, uint64_t* state, uint8_t bits, uint64_t seed
) noexcept:
    cdef Py_ssize_t at, bit
    for at in reversed(range(64 * block, 64 * block + 64)):
        for bit in range(bits):
            state[bit] <<= 1
            state[bit] |= parity(state[bit] & rows[at] if rows[at] else mix(mix(seed + bit) + at))


def build(const uint64_t[::1] hashes, uint8_t bits, uint64_t seed):
    cdef Py_ssize_t blocks = len(hashes) * (272 + bits) // (256 * 64) + 2, at
    cdef bytearray system = bytearray(8 * 64 * blocks), ribbon = bytearray(1 + 8 * bits * blocks)
    cdef bytearray state = bytearray(8 * bits)
    for at in range(hashes.shape[0]):
        add_equation(<uint64_t*><char*>system, blocks, hashes[at])
        if (at + 1) % KEYS_A_STEP == 0:
            yield
    for at in reversed(range(blocks)):
        solve_block(<uint64_t*><char*>system, at, <uint64_t*><char*>state, bits, seed)
        memcpy(<char*>ribbon + 1 + at * bits * 8, <char*>state, bits * 8)
        if (at + 1) % (KEYS_A_STEP // 64) == 0:
            yield
    ribbon[0] = bits
    return bytes(ribbon)


cpdef bint may_hold(bytes ribbon, uint64_t key_hash) noexcept:
    cdef const uint8_t* data = ribbon
    cdef unsigned int bits = data[0], bit
    cdef uint64_t blocks = <unsigned int>(len(ribbon) >> 3) // bits if bits else 0
    if blocks < 2:
        return True
    cdef uint64_t start = start_of(key_hash, blocks), row = row_of(key_hash)
    cdef uint64_t low = row << (start & 63), high = row >> 1 >> (63 - (start & 63))
    cdef const uint8_t* words = data + 1 + (start >> 6) * bits * 8
    cdef int wrong = 0
    for bit in range(bits):
        wrong |= parity(load(words + 8 * bit) & low ^ load(words + 8 * (bits + bit)) & high)
        if wrong and bit >= 3:  # Sooner, the branch could not be predicted.
            break
    return not wrong
