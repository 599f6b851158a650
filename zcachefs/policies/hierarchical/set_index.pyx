# cython: cdivision=True
"""What DRAM holds of each subset, packed: its address, RRIParoo's hit bits, and a Bloom filter."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.small.bits cimport bloom_add, bloom_has, get_field, set_field


cdef class SetIndex:
    cdef readonly bytearray data
    cdef uint64_t count, row_bits
    cdef int address_bits, hit_bits, bloom_bits, probes

    def __init__(
        self, uint32_t count, uint8_t address_bits, uint8_t hit_bits, int bloom_bits, uint8_t probes
    ):
        if address_bits > 56 or hit_bits > 56 or bloom_bits < 1:
            raise ValueError("a field of the set index has no possible width")
        self.count, self.probes = count, probes
        self.address_bits, self.hit_bits, self.bloom_bits = address_bits, hit_bits, bloom_bits
        self.row_bits = address_bits + hit_bits + bloom_bits
        self.data = bytearray(self.count * self.row_bits // 8 + 9)

    cdef inline uint8_t* bits(self, uint64_t subset) except NULL:
        if subset >= self.count or <uint64_t>len(self.data) < self.count * self.row_bits // 8 + 9:
            raise IndexError("there is no such subset")
        return <uint8_t*><char*>self.data

    cpdef uint64_t address(self, uint64_t subset) except? 0:
        return get_field(self.bits(subset), subset * self.row_bits, self.address_bits)

    def locate(self, uint64_t subset, uint64_t key_hash):
        cdef uint64_t start = (subset + 1) * self.row_bits - self.bloom_bits
        if bloom_has(self.bits(subset), start, self.bloom_bits, self.probes, key_hash):
            return self.address(subset)
        return 0

    def hits(self, uint64_t subset):
        return get_field(self.bits(subset), subset * self.row_bits + self.address_bits, self.hit_bits)

    def note_hit(self, uint64_t subset, uint32_t position):
        if position < <uint32_t>self.hit_bits:
            set_field(self.bits(subset), subset * self.row_bits + self.address_bits + position, 1, 1)

    def move(self, uint64_t subset, uint64_t address):
        set_field(self.bits(subset), subset * self.row_bits, self.address_bits, address)

    def place(self, uint64_t subset, uint64_t address, list records not None):
        cdef uint8_t* bits = self.bits(subset)
        cdef uint64_t at = subset * self.row_bits, end = at + self.row_bits
        while at < end:
            set_field(bits, at, min(end - at, 56), 0)
            at += 56
        set_field(bits, subset * self.row_bits, self.address_bits, address)
        for record in records:
            at = (<Record?>record).key_hash
            bloom_add(bits, end - self.bloom_bits, self.bloom_bits, self.probes, at)

    def census(self, uint64_t slot_pages, const uint64_t[::1] lengths):
        cdef uint64_t subset, address
        counts = [0] * len(lengths)
        for subset in range(self.count):
            if address := self.address(subset):
                slot, page = divmod(address - 1, slot_pages)
                if slot < len(lengths) and page < lengths[slot]:
                    counts[slot] += 1
                else:
                    self.place(subset, 0, [])
        return counts
