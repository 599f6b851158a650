# cython: cdivision=True
"""The journal's entries that are not yet durable, with copies that can outlive the process.

The memory is 64-bit words. The first says where the entries begin and end, and is copied last, so a
process that dies at any instruction leaves whole entries. An entry's first word, its head, has its
kind, a check and a label: an invalidation's space, or an event's length.

Each commit leaves a *mark* here, and the same in the log. So the log's last mark shows where its
entries end, and that a copy belongs to the run which wrote it. After a mark, each check also covers
the head before it, since a power cut can leave a copy whose pages are of different ages.
"""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.stdint cimport UINT32_MAX
from libc.string cimport memcpy

from zcachefs.zstorage.mirror cimport Mirror
from zcachefs.zstorage.varint cimport get_fixed, get_varint, put_fixed, put_varint

from zcachefs.errors import DamageError

cdef enum:
    INVALIDATION = 254
    MARK = 255
    CHAINED = 1  # The label of a mark. In format 2 it is 0, and no check covers another head.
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


cdef inline uint64_t head_for(
    const uint64_t* entry, uint8_t kind, uint64_t label, uint32_t count, uint64_t last_head
) noexcept:
    """A mark's check stands alone, since the entries before it are soon forgotten."""
    cdef uint64_t check = (kind | label << 32) * 0x9E3779B97F4A7C15ULL ^ (0 if kind == MARK else last_head)
    cdef uint32_t at
    for at in range(1, count):
        check = (check ^ check >> 29 ^ entry[at]) * 0xD6E8FEB86659FD93ULL
    return kind | check >> 40 << 8 | label << 32


cdef class Pending:
    def __cinit__(self):
        self.first, self.taken, self.end, self.mirrors = 1, 1, 1, []
        self.room_for(FIRST_WORDS)
        self.publish(self.end)

    def __dealloc__(self):
        PyMem_Free(self.words)

    def copy_to(self, Mirror mirror not None):
        self.mirrors = [each for each in self.mirrors if each.is_working] + [mirror]
        mirror.copy(self.words, self.first, self.end)

    cdef uint64_t* room_for(self, uint32_t count) except NULL:
        cdef uint64_t capacity = 2 * (<uint64_t>self.end + count)
        cdef void* memory = NULL
        if self.end + count > self.capacity:
            if capacity <= UINT32_MAX // 2:
                memory = PyMem_Realloc(self.words, 8 * capacity)
            if memory == NULL:
                raise MemoryError
            self.words, self.capacity = <uint64_t*>memory, capacity
        return self.words + self.end

    cdef void seal(self, uint8_t kind, uint32_t label, uint32_t count) noexcept:
        self.last_head = head_for(self.words + self.end, kind, label, count, self.last_head)
        self.words[self.end] = self.last_head
        self.end += count
        self.publish(self.end - count)

    cdef void publish(self, uint32_t changed_from) noexcept:
        self.words[0] = self.first | <uint64_t>self.end << 32
        for mirror in self.mirrors:
            (<Mirror>mirror).copy(self.words, changed_from, self.end)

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
        self.seal(MARK, CHAINED, 2)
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
        self.publish(self.end)
        if count < first:  # The copy does not touch the entries that it is made from.
            memcpy(self.words + 1, self.words + first, 8 * <size_t>count)
            self.first, self.taken, self.end = 1, 3, 1 + count
            self.publish(1)

    def adopt(self, list entries not None):
        for entry in entries:
            if len(entry) == 3:
                self.invalidate(entry[0], entry[1], entry[2])
            else:
                self.record(entry[0], entry[1])


def entries_after(bytes memory not None, uint64_t mark):
    cdef const uint64_t* words = <const uint64_t*><const char*>memory
    cdef uint64_t at = 0, end = 0, last_head = 0, count
    cdef const uint64_t* entry
    cdef bint is_chained = False
    cdef list entries = None
    if len(memory) >= 8:
        at, end = <uint32_t>words[0], words[0] >> 32
    if end > <uint64_t>len(memory) // 8:
        return None
    while at < end:
        entry, count = words + at, words_of(words + at)
        at += count
        if at > end or entry[0] != head_for(entry, kind_of(entry), label_of(entry), count, last_head):
            return None
        if kind_of(entry) == MARK:
            is_chained = label_of(entry) == CHAINED
            if entries is None and entry[1] == mark:
                entries = []
        elif entries is not None and kind_of(entry) == INVALIDATION:
            entries.append((label_of(entry), entry[1], entry[2]))
        elif entries is not None:
            entries.append((kind_of(entry), (<const char*>(entry + 1))[:label_of(entry)]))
        last_head = entry[0] if is_chained else 0
    return entries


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
