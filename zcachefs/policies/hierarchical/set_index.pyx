# cython: cdivision=True
"""What DRAM holds of each subset, packed: its address, RRIParoo's hit bits, and a Bloom filter.

A set's row has its hot subset and then the cold ones. Rows come in chunks, each of which is made
when one of its sets is first written. It ends with a bit a set: whether the hot subset hides
anything in the cold ones.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.small.bits cimport bloom_add, bloom_has, get_field, scale, set_field

cdef enum:
    SETS_A_CHUNK = 1024
    FLAG_BYTES = SETS_A_CHUNK // 8 + 8  # With those that a field may be read past.

cdef struct Field:
    uint8_t* data  # NULL in a chunk that has not been made.
    uint64_t start
    int bloom_bits, probes


cdef void fill(uint8_t* data, uint64_t bit, uint64_t end, uint64_t word) noexcept:
    while bit < end:
        set_field(data, bit, min(end - bit, 56), word)
        bit += 56


cdef class SetIndex:
    cdef list chunks
    cdef readonly Py_ssize_t memory_bytes
    cdef uint64_t set_count, subsets, row_bits
    cdef int address_bits, hit_bits
    cdef int[2] bloom_bits, probes

    def __init__(
        self, uint32_t set_count, uint8_t subsets, uint8_t address_bits, uint8_t hit_bits, hot, cold
    ):
        self.bloom_bits[0], self.probes[0] = <uint16_t>hot[0], <uint8_t>hot[1]
        self.bloom_bits[1], self.probes[1] = <uint16_t>cold[0], <uint8_t>cold[1]
        if address_bits > 56 or hit_bits > 56 or 0 in (subsets, hot[0], cold[0]):
            raise ValueError("a field of the set index has no possible width")
        self.set_count, self.subsets = set_count, subsets
        self.address_bits, self.hit_bits = address_bits, hit_bits
        self.row_bits = self.start_of(subsets)
        self.chunks = [None] * ((self.set_count + SETS_A_CHUNK - 1) // SETS_A_CHUNK)
        self.memory_bytes = 8 * len(self.chunks)

    @property
    def chunk_count(self):
        return len(self.chunks)

    cpdef Py_ssize_t rows_bytes(self, uint64_t number):
        return (min(self.set_count - number * SETS_A_CHUNK, SETS_A_CHUNK) * self.row_bits + 7) // 8

    def dump(self, Py_ssize_t number):
        return b"" if self.chunks[number] is None else bytes(self.chunks[number])

    def load(self, Py_ssize_t number, bytes blob not None):
        if blob.count(0) < len(blob):
            if len(blob) - self.rows_bytes(number) not in (0, FLAG_BYTES):
                raise ValueError("a chunk of the set index has the wrong size")
            self.chunk(number)[:len(blob)] = blob

    cdef bytearray chunk(self, uint64_t number):
        if self.chunks[number] is None:
            self.chunks[number] = bytearray(self.rows_bytes(number) + FLAG_BYTES)
            self.memory_bytes += len(self.chunks[number]) + 80
        return <bytearray>self.chunks[number]

    cdef inline uint64_t start_of(self, uint64_t place) noexcept:
        cdef uint64_t blooms = self.bloom_bits[0] + (place - 1) * self.bloom_bits[1] if place else 0
        return place * (self.address_bits + self.hit_bits) + blooms

    cdef Field field(self, uint64_t subset, bint make=False) except *:
        cdef uint64_t number = subset // self.subsets, place = subset % self.subsets
        if number >= self.set_count:
            raise IndexError("there is no such subset")
        cdef uint64_t start = number % SETS_A_CHUNK * self.row_bits + self.start_of(place)
        cdef Field field = Field(NULL, start, self.bloom_bits[place > 0], self.probes[place > 0])
        cdef bytearray chunk
        if make or self.chunks[number // SETS_A_CHUNK] is not None:
            chunk = self.chunk(number // SETS_A_CHUNK)
            field.data = <uint8_t*><char*>chunk
        return field

    cpdef uint64_t cold_of(self, uint64_t key_hash):
        cdef uint64_t hot = scale(key_hash, self.set_count) * self.subsets
        return hot + 1 + (<uint32_t>key_hash >> 8) % (self.subsets - 1) if self.subsets > 1 else hot

    def holders(self, uint64_t key_hash):
        cdef uint64_t hot = scale(key_hash, self.set_count) * self.subsets
        found = [hot] if self.may_hold(hot, key_hash) else []
        if self.subsets > 1 and self.may_hold(self.cold_of(key_hash), key_hash):
            found.append(self.cold_of(key_hash))
        return found

    cpdef bint may_hold(self, uint64_t subset, uint64_t key_hash) except -1:
        cdef Field at = self.field(subset)
        cdef uint64_t start = at.start + self.address_bits + self.hit_bits
        return at.data != NULL and bloom_has(at.data, start, at.bloom_bits, at.probes, key_hash)

    cpdef uint64_t address(self, uint64_t subset) except? 0:
        cdef Field at = self.field(subset)
        return get_field(at.data, at.start, self.address_bits) if at.data else 0

    def hits(self, uint64_t subset):
        cdef Field at = self.field(subset)
        return get_field(at.data, at.start + self.address_bits, self.hit_bits) if at.data else 0

    def note_hit(self, uint64_t subset, uint32_t position):
        cdef Field at = self.field(subset)
        if at.data and position < <uint32_t>self.hit_bits:
            set_field(at.data, at.start + self.address_bits + position, 1, 1)

    cpdef bint hides(self, uint64_t number) except -1:
        cdef Field at = self.field(number * self.subsets)
        return at.data != NULL and get_field(at.data, self.flag_of(number), 1)

    def set_hides(self, uint64_t number, bint hides):
        set_field(self.field(number * self.subsets, True).data, self.flag_of(number), 1, hides)

    cdef inline uint64_t flag_of(self, uint64_t number) noexcept:
        return 8 * self.rows_bytes(number // SETS_A_CHUNK) + number % SETS_A_CHUNK

    def move(self, uint64_t subset, uint64_t address):
        cdef Field at = self.field(subset, True)
        set_field(at.data, at.start, self.address_bits, address)

    def place(self, uint64_t subset, uint64_t address, list records not None):
        cdef Field at = self.field(subset, True)
        cdef uint64_t start = at.start + self.address_bits + self.hit_bits
        fill(at.data, at.start, start + at.bloom_bits, 0)
        set_field(at.data, at.start, self.address_bits, address)
        for record in records:
            bloom_add(at.data, start, at.bloom_bits, at.probes, (<Record?>record).key_hash)

    cpdef lose(self, uint64_t subset):
        cdef Field at = self.field(subset, True)
        cdef uint64_t start = at.start + self.address_bits + self.hit_bits
        fill(at.data, at.start, start + at.bloom_bits, 0)
        if subset % self.subsets == 0 and self.hides(subset // self.subsets):
            fill(at.data, start, start + at.bloom_bits, <uint64_t>-1)

    def written_sets(self):
        for number in range(len(self.chunks)):
            if self.chunks[number] is not None:
                start = number * SETS_A_CHUNK
                yield from range(start, min(start + SETS_A_CHUNK, self.set_count))

    def census(self, uint32_t slot_pages, const uint64_t[::1] lengths, uint64_t[::1] counts):
        cdef uint64_t number, subset, address, slot, end
        for number in range(<uint64_t>len(self.chunks)):
            if self.chunks[number] is None:
                continue
            end = min((number + 1) * SETS_A_CHUNK, self.set_count) * self.subsets
            for subset in range(number * SETS_A_CHUNK * self.subsets, end):
                address = self.address(subset)
                slot = (address - 1) // slot_pages
                if slot < <uint64_t>len(lengths) and (address - 1) % slot_pages < lengths[slot]:
                    counts[slot] += 1
                elif address:
                    self.lose(subset)
