# cython: cdivision=True
"""The journal's entries that are not yet durable, in memory that can outlive the process.

The memory is 64-bit words. The first says where the entries begin and end, and is stored last, so a
process that dies at any instruction leaves whole entries. An entry's first word has its kind, a
check and a label: an invalidation's space, or an event's length.

Each commit leaves a *mark* here, and the same in the log. So the log's last mark shows where its
entries end, and that this memory belongs to the run which wrote it.
"""

from libc cimport errno
from libc.stdint cimport UINT32_MAX
from libc.string cimport memcpy
from posix.mman cimport (
    MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE, mmap, munmap,
)

from zcachefs.zstorage.varint cimport get_fixed, get_varint, put_fixed, put_varint

import os

from zcachefs.errors import DamageError

cdef extern from "<fcntl.h>":
    int posix_fallocate(int fd, long long offset, long long length)

cdef extern from *:
    void __atomic_store_n(uint64_t* place, uint64_t value, int order)
    enum: __ATOMIC_RELEASE

cdef enum:
    INVALIDATION = 254
    MARK = 255
    FIRST_WORDS = 4096
    MOST_EVENT_BYTES = 0xFFFF
    TYPICAL_INVALIDATION_BYTES = 11


cdef inline uint8_t kind_of(const uint64_t* entry) noexcept:
    return entry[0] & 0xFF


cdef inline uint32_t label_of(const uint64_t* entry) noexcept:
    return entry[0] >> 32


cdef inline uint32_t words_of(const uint64_t* entry) noexcept:
    if kind_of(entry) == INVALIDATION:
        return 3
    return 2 if kind_of(entry) == MARK else 1 + (<uint64_t>label_of(entry) + 7) // 8


cdef inline uint64_t head_for(const uint64_t* entry, uint8_t kind, uint64_t label, uint32_t count) noexcept:
    cdef uint64_t check = (kind | label << 32) * 0x9E3779B97F4A7C15ULL
    cdef uint32_t at
    for at in range(1, count):
        check = (check ^ check >> 29 ^ entry[at]) * 0xD6E8FEB86659FD93ULL
    return kind | check >> 40 << 8 | label << 32


cdef class Pending:
    def __cinit__(self):
        self.fd, self.first, self.taken, self.end = -1, 1, 1, 1
        self.move_to(-1, FIRST_WORDS)

    def __dealloc__(self):
        if self.words != NULL:
            munmap(self.words, 8 * <size_t>self.capacity)

    @property
    def is_shared(self):
        return self.fd >= 0

    def share(self, int fd):
        self.move_to(fd, self.capacity)

    def unshare(self):
        if self.fd >= 0:
            self.move_to(-1, self.capacity)

    cdef int move_to(self, int fd, uint32_t capacity) except -1:
        """Blocks are claimed first, since a page that cannot be had later would be SIGBUS."""
        cdef size_t size = 8 * <size_t>capacity
        cdef int code = posix_fallocate(fd, 0, size) if fd >= 0 else 0
        cdef int flags = MAP_SHARED if fd >= 0 else MAP_PRIVATE | MAP_ANONYMOUS
        cdef void* memory = MAP_FAILED if code else mmap(NULL, size, PROT_READ | PROT_WRITE, flags, fd, 0)
        if memory == MAP_FAILED:
            code = code or errno.errno
            raise OSError(code, os.strerror(code))
        if self.words != NULL:
            if fd < 0 or fd != self.fd:
                memcpy(<uint64_t*>memory + 1, self.words + 1, 8 * <size_t>(self.end - 1))
            munmap(self.words, 8 * <size_t>self.capacity)
        self.words, self.capacity, self.fd = <uint64_t*>memory, capacity, fd
        self.publish()
        return 0

    cdef uint64_t* room_for(self, uint32_t count) except NULL:
        cdef uint64_t capacity = self.capacity
        while capacity < self.end + count:
            capacity *= 2
        if capacity > UINT32_MAX // 2:
            raise MemoryError
        if capacity > self.capacity:
            try:
                self.move_to(self.fd, capacity)
            except OSError:
                self.move_to(-1, capacity)
        return self.words + self.end

    cdef void seal(self, uint8_t kind, uint32_t label, uint32_t count) noexcept:
        self.words[self.end] = head_for(self.words + self.end, kind, label, count)
        self.end += count
        self.publish()

    cdef void publish(self) noexcept:
        __atomic_store_n(self.words, self.first | <uint64_t>self.end << 32, __ATOMIC_RELEASE)

    cpdef invalidate(self, uint32_t space, uint64_t key_hash, uint64_t version):
        cdef uint64_t* entry = self.room_for(3)
        entry[1], entry[2] = key_hash, version
        self.seal(INVALIDATION, space, 3)
        self.size_bytes += TYPICAL_INVALIDATION_BYTES

    cpdef record(self, uint8_t kind, bytes payload):
        if len(payload) > MOST_EVENT_BYTES or kind >= INVALIDATION:
            raise ValueError("the journal cannot take such an event")
        cdef uint32_t count = 1 + (len(payload) + 7) // 8
        cdef uint64_t* entry = self.room_for(count)
        entry[count - 1] = 0
        memcpy(entry + 1, <const char*>payload, len(payload))
        self.seal(kind, len(payload), count)
        self.size_bytes += 3 + len(payload)

    def take(self, uint64_t mark):
        cdef list events = []
        cdef uint32_t at = self.taken, end = self.end
        cdef uint64_t version = 0
        cdef const uint64_t* entry
        self.room_for(2)[1] = mark
        self.seal(MARK, 0, 2)
        self.taken, self.size_bytes = self.end, 0
        cdef bytearray encoded = bytearray(8 * (end - at))  # No entry grows.
        cdef uint8_t* out = <uint8_t*><char*>encoded
        while at < end:
            entry = self.words + at  # Afresh: making an event may let another thread move them.
            at += words_of(entry)
            if kind_of(entry) == INVALIDATION:
                out = put_varint(put_fixed(out, entry[1], 8), label_of(entry))
                out = put_varint(out, entry[2] - version)  # Wraps, harmlessly, if out of order.
                version = entry[2]
            else:
                events.append((kind_of(entry), (<char*>(entry + 1))[:label_of(entry)]))
        return events, (<char*>encoded)[:out - <uint8_t*><char*>encoded]

    def forget_taken(self):
        cdef uint32_t first = self.taken - 2, count = self.end - first
        self.first = first
        self.publish()
        if count < first:  # The copy does not touch the entries that it is made from.
            memcpy(self.words + 1, self.words + first, 8 * <size_t>count)
            self.first, self.taken, self.end = 1, 3, 1 + count
            self.publish()

    def adopt(self, bytes memory not None, uint64_t mark):
        cdef const uint64_t* words = <const uint64_t*><const char*>memory
        cdef uint64_t at = 0, end = 0, count
        cdef const uint64_t* entry
        cdef bint found = False
        if len(memory) >= 8:
            at, end = <uint32_t>words[0], min(words[0] >> 32, <uint64_t>len(memory) // 8)
        while at < end:
            entry, count = words + at, words_of(words + at)
            at += count
            if at > end or entry[0] != head_for(entry, kind_of(entry), label_of(entry), count):
                break
            if kind_of(entry) == MARK:
                found |= entry[1] == mark
            elif found and kind_of(entry) == INVALIDATION:
                self.invalidate(label_of(entry), entry[1], entry[2])
            elif found:
                self.record(kind_of(entry), (<const char*>(entry + 1))[:label_of(entry)])
        return found


def decode(bytes encoded not None):
    cdef const uint8_t* at = encoded
    cdef const uint8_t* end = at + len(encoded)
    cdef uint64_t key_hash, space, step, version = 0
    entries = []
    while at < end:
        at = get_varint(get_varint(get_fixed(at, end, &key_hash, 8), end, &space), end, &step)
        if at == NULL or space >> 32:
            raise DamageError("an invalidation in the journal does not decode")
        version += step
        entries.append((space, key_hash, version))
    return entries
