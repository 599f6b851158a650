# cython: cdivision=True
"""A quotient table from a key's hash to the set-groups that may hold the key.

The top of a hash picks a *bucket*. An entry is the bucket, a group's number and a *tag* of six more
bits, as one integer. Entries are sorted and only the gaps between them are kept, in a Rice code, so
the bucket costs next to nothing. A tag depends on the group too: otherwise a key that collides with
one that is often overwritten would be sought in every group that has a version of that one.

Neighbouring buckets make a *block*, which a lookup decodes from its start, and 64 blocks make a
*shard*: the count of its entries, the bit at which each block starts and the last ends, the codes,
and eight spare bytes. A shard is never changed, so readers need no lock.
"""

from libc.math cimport log2
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from zcachefs.policies.small.bits cimport get_field, load, mix, set_field

cdef extern from *:
    """static inline uint64_t upper_product(uint64_t a, uint64_t b) {
        return (unsigned __int128)a * b >> 64;
    }"""
    uint64_t upper_product(uint64_t, uint64_t) nogil
    int trailing_zeros "__builtin_ctzll"(uint64_t) nogil

cdef enum:
    TAG_BITS = 6
    ENTRIES_A_BLOCK = 256
    BLOCKS = 64
    HEAD_BYTES = 4 * (BLOCKS + 2)
    WINDOW = 56

TAGS = 1 << TAG_BITS

cdef struct Cursor:
    const uint8_t* codes
    uint64_t bit, end, entry
    int low_bits


cdef inline uint64_t tag_of(uint64_t key_hash, uint64_t number) noexcept:
    return mix(key_hash + number * 0x9E3779B97F4A7C15ULL) >> (64 - TAG_BITS)


cdef inline bint advance(Cursor* at) noexcept:
    """A gap is its upper part as so many zeros, a one, and its low bits."""
    cdef uint64_t window, upper = 0
    cdef int zeros = WINDOW
    while zeros == WINDOW:
        if at.bit >= at.end:
            return False
        window = load(at.codes + (at.bit >> 3)) >> (at.bit & 7)
        zeros = trailing_zeros(window | 1ULL << WINDOW)
        upper += zeros
        at.bit += zeros
    if at.bit + at.low_bits >= at.end:
        return False
    at.entry += upper << at.low_bits | get_field(at.codes, at.bit + 1, at.low_bits)
    at.bit += 1 + at.low_bits
    return True


cdef class Entries:
    """Those of a shard in the making, counted from its first bucket."""

    cdef uint64_t* data
    cdef Py_ssize_t count, capacity

    def __dealloc__(self):
        free(self.data)

    cdef int grow(self, Py_ssize_t capacity) except -1:
        cdef uint64_t* data = <uint64_t*>realloc(self.data, 8 * capacity)
        if data == NULL:
            raise MemoryError
        self.data, self.capacity = data, capacity
        return 0

    cdef inline int insert(self, uint64_t entry) except -1:
        """Quick if they come nearly in order."""
        cdef Py_ssize_t at = self.count
        if at == self.capacity:
            self.grow(2 * at + 1024)
        while at and self.data[at - 1] > entry:
            self.data[at] = self.data[at - 1]
            at -= 1
        self.data[at] = entry
        self.count += 1
        return 0

    cdef int merge(self, Entries other) except -1:
        cdef Py_ssize_t mine = self.count, its = other.count
        if mine + its > self.capacity:
            self.grow(mine + its)
        while its:
            if mine and self.data[mine - 1] > other.data[its - 1]:
                mine -= 1
                self.data[mine + its] = self.data[mine]
            else:
                its -= 1
                self.data[mine + its] = other.data[its]
        self.count += other.count
        return 0


cdef class Table:
    cdef readonly uint64_t buckets, first, end, planned
    cdef readonly Py_ssize_t count, size_bytes
    cdef list shards
    cdef uint64_t bucket_range, block_buckets
    cdef Py_ssize_t released
    cdef int low_bits

    def __init__(self, uint64_t buckets, uint64_t first, uint64_t end, uint64_t planned):
        if not (0 < buckets < 1ULL << 44 and first < end < first + (1ULL << 32)):
            raise ValueError("the table has no possible shape")
        self.buckets, self.first, self.end, self.planned = buckets, first, end, planned
        self.bucket_range = (end - first) << TAG_BITS
        self.block_buckets = min(max(ENTRIES_A_BLOCK * buckets // max(planned, 1), 1), buckets)
        if <double>self.block_buckets * self.bucket_range > 1ULL << WINDOW:
            raise ValueError("the table is too sparse")
        self.low_bits = <int>log2(max(0.96 * buckets * self.bucket_range / max(planned, 1), 1))
        self.shards = [b""] * ((buckets - 1) // (BLOCKS * self.block_buckets) + 1)

    @property
    def shard_count(self):
        return len(self.shards)

    def dump(self):
        return self.shards[:]

    cpdef load(self, Py_ssize_t number, bytes shard):
        cdef bytes old = self.shards[number]
        if 0 < len(shard) < HEAD_BYTES + 8:
            raise ValueError("a shard of the table is cut short")
        self.count += count_in(shard) - count_in(old)
        self.size_bytes += len(shard) - len(old)
        self.shards[number] = shard

    def take_hashes(self, Py_ssize_t number, const uint64_t[::1] hashes, Py_ssize_t at):
        cdef uint64_t start = number * BLOCKS * self.block_buckets, bucket
        cdef Entries entries = Entries()
        while at < hashes.shape[0]:
            bucket = upper_product(hashes[at], self.buckets) - start
            if bucket >= BLOCKS * self.block_buckets:
                break
            entries.insert(bucket * self.bucket_range + tag_of(hashes[at], self.first))
            at += 1
        self.load(number, self.encode(entries))
        return at

    def take_over(self, Py_ssize_t number, sources):
        cdef uint64_t start = number * BLOCKS * self.block_buckets
        cdef uint64_t end = min(start + BLOCKS * self.block_buckets, self.buckets)
        cdef Entries entries = Entries()
        cdef Table source
        for source in sources:
            entries.merge(source.entries_for(self, start, end))
        self.load(number, self.encode(entries))
        for source in sources:
            source.release_below(end)

    cdef Cursor cursor(self, uint64_t block) noexcept:
        cdef bytes shard = <bytes>self.shards[block // BLOCKS]
        cdef const uint8_t* data = shard
        cdef uint32_t[2] bits = [0, 0]
        if len(shard):
            memcpy(bits, data + 4 * (1 + block % BLOCKS), 8)
            bits[1] = min(bits[1], 8 * (len(shard) - HEAD_BYTES - 8))
            data += HEAD_BYTES
        return Cursor(data, bits[0], bits[1], 0, self.low_bits)

    cdef int find(self, uint64_t key_hash, uint64_t least, list numbers) except -1:
        cdef uint64_t bucket = upper_product(key_hash, self.buckets), number
        cdef uint64_t start = bucket % self.block_buckets * self.bucket_range
        cdef Cursor at = self.cursor(bucket // self.block_buckets)
        while advance(&at) and at.entry < start + self.bucket_range:
            if at.entry >= start:
                number = self.first + (at.entry - start >> TAG_BITS)
                if tag_of(key_hash, number) == at.entry % (1 << TAG_BITS) and number >= least:
                    numbers.append(number)
        return 0

    cdef Entries entries_for(self, Table other, uint64_t start, uint64_t end):
        """Those in these buckets whose groups the other has, as it counts them."""
        cdef uint64_t shift = self.first - other.first << TAG_BITS, block, bucket, rest
        cdef Entries entries = Entries()
        cdef Cursor at
        if other.buckets != self.buckets:
            raise ValueError("the tables' buckets differ")
        for block in range(start // self.block_buckets, (end - 1) // self.block_buckets + 1):
            at = self.cursor(block)
            while advance(&at):
                bucket = block * self.block_buckets + at.entry // self.bucket_range
                rest = at.entry % self.bucket_range + shift  # Wraps if its group is too old.
                if start <= bucket < end and rest < other.bucket_range:
                    entries.insert((bucket - start) * other.bucket_range + rest)
        return entries

    cdef release_below(self, uint64_t bucket):
        cdef Py_ssize_t whole = bucket // (BLOCKS * self.block_buckets)
        for number in range(self.released, len(self.shards) if bucket >= self.buckets else whole):
            self.load(number, b"")
        self.released = whole

    cdef bytes encode(self, Entries entries):
        cdef uint64_t block_range = self.block_buckets * self.bucket_range, bit = 0, last, gap
        cdef int low_bits = self.low_bits
        cdef uint64_t most_bits = entries.count * (low_bits + 1) + (BLOCKS * block_range >> low_bits)
        cdef bytearray shard = bytearray(HEAD_BYTES + most_bits // 8 + 9)
        cdef uint32_t* head = <uint32_t*><char*>shard
        cdef uint8_t* codes = <uint8_t*>head + HEAD_BYTES
        cdef Py_ssize_t at = 0, block
        for block in range(BLOCKS):
            head[1 + block], last = bit, block * block_range
            while at < entries.count and entries.data[at] < (block + 1) * block_range:
                if not at or entries.data[at] != entries.data[at - 1]:
                    gap, last = entries.data[at] - last, entries.data[at]
                    bit += gap >> low_bits
                    set_field(codes, bit, low_bits + 1, gap << 1 | 1)
                    bit += low_bits + 1
                    head[0] += 1
                at += 1
        head[1 + BLOCKS] = bit
        return (<char*>head)[:HEAD_BYTES + (bit + 7) // 8 + 8] if bit else b""


cdef inline Py_ssize_t count_in(bytes shard) noexcept:
    return <uint32_t>load(shard) if len(shard) else 0


def holders(list tables not None, uint64_t key_hash, uint64_t least):
    cdef list numbers = []
    for table in tables:
        (<Table?>table).find(key_hash, least, numbers)
    return sorted(set(numbers), reverse=True) if len(numbers) > 1 else numbers
