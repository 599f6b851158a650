# cython: cdivision=True
"""Set-level Bloom filters, `size` bytes each, side by side."""

from libc.stdint cimport uint8_t, uint16_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.small.bits cimport bloom_add, bloom_has

cdef enum:
    PROBES = 8


def build(list records not None, uint16_t size):
    cdef bytearray bloom = bytearray(size)
    for record in records if size else ():
        bloom_add(<uint8_t*><char*>bloom, 0, 8 * size, PROBES, (<Record?>record).key_hash)
    return bloom


def holders(
    bytes blooms not None, Py_ssize_t first, Py_ssize_t count, uint16_t size, uint64_t key_hash
):
    cdef Py_ssize_t at
    if not size or not 0 <= first <= len(blooms) // size - count:
        return list(range(count))
    return [
        at for at in range(count)
        if bloom_has(<const uint8_t*>blooms, 8 * size * (first + at), 8 * size, PROBES, key_hash)
    ]
