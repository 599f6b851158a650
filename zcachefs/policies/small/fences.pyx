# cython: cdivision=True
"""Which page of a run sorted by hash holds a hash, at ten bits a page.

Each page's first hash is cut short by a shift (the first byte). Then come blocks: one such fence in
full, and 32 steps of a byte each.
"""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from zcachefs.policies.small.bits cimport load

cdef enum:
    STEPS = 32
    BLOCK_BYTES = 8 + STEPS


def build(const uint64_t[::1] firsts):
    cdef Py_ssize_t count = len(firsts), at
    cdef bytearray fences = bytearray(1 + count + 8 * ((count + STEPS - 1) // STEPS))
    cdef uint8_t* out = <uint8_t*><char*>fences + 1
    cdef int shift = 0
    cdef uint64_t fence
    for at in range(1, count):
        while (firsts[at] >> shift) - (firsts[at - 1] >> shift) > 255 and shift < 63:
            shift += 1
    fences[0] = shift
    for at in range(count):
        fence = firsts[at] >> shift
        if at % STEPS == 0:
            memcpy(out, &fence, 8)
            out += 8
        else:
            out[0] = fence - (firsts[at - 1] >> shift)
        out += 1
    return bytes(fences)


cdef Py_ssize_t count_below(const uint8_t* blocks, Py_ssize_t size, uint64_t limit) noexcept:
    cdef Py_ssize_t low = 0, high = (size + BLOCK_BYTES - 9) // BLOCK_BYTES, middle, step = 0
    while low < high:
        middle = (low + high) // 2
        if load(blocks + middle * BLOCK_BYTES) < limit:
            low = middle + 1
        else:
            high = middle
    if low == 0:
        return 0
    cdef Py_ssize_t at = (low - 1) * BLOCK_BYTES
    cdef uint64_t fence = load(blocks + at)
    while step < STEPS and at + 8 + step < size and fence + blocks[at + 8 + step] < limit:
        fence += blocks[at + 8 + step]
        step += 1
    return (low - 1) * STEPS + step


def pages_of(bytes fences not None, uint64_t low, uint64_t high):
    cdef const uint8_t* data = fences
    cdef int shift = data[0] & 63
    cdef Py_ssize_t first = count_below(data + 1, len(fences) - 1, low >> shift)
    cdef uint64_t above = (high >> shift) + 1
    return range(max(first - 1, 0), count_below(data + 1, len(fences) - 1, above or <uint64_t>-1))
