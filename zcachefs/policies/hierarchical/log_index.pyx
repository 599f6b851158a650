# cython: cdivision=True
"""The log's index, at four bytes an object: a sorted array for each partition of 256 sets."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memmove

from zcachefs.policies.small.bits cimport scale

from array import array

from zcachefs.errors import DamageError

# From the top, an entry is its set within the partition, its tag, a hit bit, and its segment.
cdef enum:
    HIT = 0x8000
    SEGMENT = 0x7FFF
    GROWTH_STEP = 16
    MALLOC_BYTES = 16

SEGMENT_IDS = SEGMENT + 1

cdef struct Partition:
    uint32_t* entries
    uint32_t count
    uint32_t capacity


cdef inline uint32_t count_below(Partition* partition, uint64_t prefix) noexcept:
    cdef uint32_t low = 0, high = partition.count, middle
    while low < high:
        middle = (low + high) >> 1
        if partition.entries[middle] >> 16 < prefix:
            low = middle + 1
        else:
            high = middle
    return low


cdef class LogIndex:
    cdef Partition* partitions
    cdef uint64_t set_count
    cdef uint32_t retired_first, retired_count
    cdef readonly Py_ssize_t partition_count
    cdef readonly Py_ssize_t entry_bytes

    def __cinit__(self, uint32_t set_count):
        self.set_count = set_count
        self.partitions = <Partition*>calloc(set_count // 256 + 1, sizeof(Partition))
        if self.partitions == NULL:
            raise MemoryError
        self.partition_count = set_count // 256 + 1

    def __dealloc__(self):
        for number in range(self.partition_count):
            free(self.partitions[number].entries)
        free(self.partitions)

    @property
    def memory_bytes(self):
        return self.partition_count * sizeof(Partition) + self.entry_bytes

    cdef Partition* partition(self, Py_ssize_t number) except NULL:
        if not 0 <= number < self.partition_count:
            raise IndexError("there is no such partition")
        return self.partitions + number

    cdef int resize(self, Partition* partition, uint32_t count) except -1:
        if count <= partition.capacity <= count + GROWTH_STEP:
            return 0
        cdef uint32_t capacity = count + GROWTH_STEP // 2
        cdef uint32_t* entries = <uint32_t*>realloc(partition.entries, 4 * <size_t>capacity)
        if entries == NULL:
            raise MemoryError
        self.entry_bytes += 4 * (<Py_ssize_t>capacity - partition.capacity)
        self.entry_bytes += 0 if partition.entries else MALLOC_BYTES
        partition.entries, partition.capacity = entries, capacity
        return 0

    cdef inline bint is_retired(self, uint32_t entry) noexcept:
        return (entry - self.retired_first) & SEGMENT < self.retired_count

    def retire(self, uint32_t first, uint32_t count):
        self.retired_first, self.retired_count = first, count

    def add(self, const uint64_t[::1] hashes, uint32_t segment):
        cdef Partition* partition
        cdef uint32_t number, prefix, at
        for index in range(len(hashes)):
            number = scale(hashes[index], self.set_count)
            partition = self.partitions + (number >> 8)
            prefix = (number & 255) << 8 | <uint8_t>hashes[index]
            self.resize(partition, partition.count + 1)
            at = count_below(partition, prefix)
            memmove(partition.entries + at + 1, partition.entries + at, 4 * (partition.count - at))
            partition.entries[at] = prefix << 16 | segment & SEGMENT
            partition.count += 1

    def segments(self, uint64_t key_hash, bint use):
        cdef uint32_t number = scale(key_hash, self.set_count)
        cdef uint32_t prefix = (number & 255) << 8 | <uint8_t>key_hash
        cdef Partition* partition = self.partitions + (number >> 8)
        cdef uint32_t at = count_below(partition, prefix)
        found = []
        while at < partition.count and partition.entries[at] >> 16 == prefix:
            if not self.is_retired(partition.entries[at]):
                partition.entries[at] |= HIT if use else 0
                found.append(partition.entries[at] & SEGMENT)
            at += 1
        return found

    def entries(self, uint32_t number):
        cdef Partition* partition = self.partition(number >> 8)
        cdef uint32_t at = count_below(partition, (number & 255) << 8), entry
        found = []
        while at < partition.count and (entry := partition.entries[at]) >> 24 == number & 255:
            if not self.is_retired(entry):
                found.append((entry & SEGMENT, entry >> 16 & 255, entry & HIT != 0))
            at += 1
        return found

    def remove(self, uint32_t number, segments=None):
        cdef Partition* partition = self.partition(number >> 8)
        cdef uint32_t kept = count_below(partition, (number & 255) << 8), at
        cdef uint32_t end = count_below(partition, ((number & 255) + 1) << 8)
        for at in range(kept, end) if segments is not None else ():
            if partition.entries[at] & SEGMENT not in segments:
                partition.entries[kept] = partition.entries[at]
                kept += 1
        memmove(partition.entries + kept, partition.entries + end, 4 * (partition.count - end))
        partition.count -= end - kept
        self.resize(partition, partition.count)

    def next_set(self, uint64_t number, uint64_t end, uint32_t first, uint32_t count):
        cdef Partition* partition
        cdef uint32_t at
        while number < end:
            partition = self.partition(number >> 8)
            for at in range(count_below(partition, (number & 255) << 8), partition.count):
                if (partition.entries[at] - first) & SEGMENT < count:
                    return min(number >> 8 << 8 | partition.entries[at] >> 24, end)
            number = (number | 255) + 1
        return end

    def purge(self, uint64_t number, uint64_t end):
        cdef Partition* partition
        cdef uint32_t kept, at
        cdef uint64_t last = self.partition_count if end >= self.set_count else end >> 8
        for number in range(number >> 8, last):
            partition, kept = self.partition(number), 0
            for at in range(partition.count):
                if not self.is_retired(partition.entries[at]):
                    partition.entries[kept] = partition.entries[at]
                    kept += 1
            if kept < partition.count:
                partition.count = kept
                self.resize(partition, kept)

    def counts(self):
        cdef uint64_t[::1] counts = array("Q", bytes(8 * (SEGMENT + 1)))
        cdef Py_ssize_t number, at
        for number in range(self.partition_count):
            for at in range(self.partitions[number].count):
                counts[self.partitions[number].entries[at] & SEGMENT] += 1
        return counts.base

    def dump(self):
        cdef Partition* partition
        cdef Py_ssize_t number
        for number in range(self.partition_count):
            partition = self.partitions + number
            if partition.count:
                yield number, (<char*>partition.entries)[:4 * partition.count]

    def load(self, Py_ssize_t number, bytes blob not None):
        cdef Partition* partition = self.partition(number)
        cdef uint32_t at
        if len(blob) % 4 or len(blob) >> 30:
            raise DamageError("the log's index does not decode")
        if blob:
            self.resize(partition, len(blob) // 4)
            memcpy(partition.entries, <const char*>blob, len(blob))
            partition.count = len(blob) // 4
        for at in range(1, partition.count):
            if partition.entries[at] >> 16 < partition.entries[at - 1] >> 16:
                raise DamageError("the log's index is out of order")
