# cython: cdivision=True
"""The range of hashes cut into equal parts, which keep the hashes' order: sets, for one."""

from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.small.bits cimport scale

LAST_HASH = (1 << 64) - 1


def part_of(uint64_t key_hash, uint32_t part_count):
    return scale(key_hash, part_count)


def hashes_of(uint32_t part, uint32_t part_count):
    if part >= part_count:
        raise IndexError("there is no such part")
    cdef uint64_t low = ((<uint64_t>part << 32) + part_count - 1) // part_count
    cdef uint64_t end = ((<uint64_t>part + 1 << 32) + part_count - 1) // part_count
    return low << 32, (end << 32) - 1
