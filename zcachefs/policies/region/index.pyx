# cython: cdivision=True
"""The exact index: from a key's hash to its record's region, offset and size.

Dropping a region only removes its `Usage`. Its entries are dead from then on, and `sweep` clears
them out later. No method lets go of the GIL, so each is atomic and readers need no lock.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from zcachefs.policies.ghosts cimport Ghosts
from zcachefs.policies.records cimport FLAG_CHUNKED, Record
from zcachefs.policies.table cimport Entry, Leaf, SortedTable

from zcachefs.errors import DamageError

# An entry's value is its region and offset. Its extra is its size and these marks.
cdef enum:
    OFFSET_BITS = 28
    OFFSET_MASK = 0x0FFFFFFF
    SIZE_MASK = 0x000FFFFF
    CHUNKED = 0x00100000
    HIT = 0x00200000
    HIT_MASK = 0x00E00000
    PIN = 0x01000000
    PIN_MASK = 0x7F000000
    LEAVES_A_SLICE = 32

MAX_REGION_BYTES = 1 << OFFSET_BITS
ENTRY_BYTES = sizeof(Entry)


cdef class Usage:
    def __init__(self, uint64_t last_use, bint main=False):
        self.last_use = last_use
        self.main = main
        self.buffers = ()
        self.hit_mark = HIT

    def promote(self, uint64_t tick):
        self.main, self.last_use, self.hit_bytes = True, tick, 0
        self.hit_mark = self.hit_mark % HIT_MASK + HIT  # Which takes back every entry's mark.


cdef class RegionIndex(SortedTable):
    def __init__(self, Ghosts ghosts=None):
        self.ghosts = ghosts
        self.usages = {}

    cdef Usage usage_of(self, Entry* entry):
        """None unless the entry is live."""
        if entry == NULL or entry.extra == 0:
            return None
        if self.last_usage is None or self.last_region != entry.value >> OFFSET_BITS:
            self.last_region = entry.value >> OFFSET_BITS
            self.last_usage = self.usages.get(self.last_region)
        return self.last_usage

    cdef bint count(self, Entry* entry, int sign) except -1:
        cdef Usage usage = self.usage_of(entry)
        if usage is None:
            return False
        cdef Py_ssize_t size = sign * <Py_ssize_t>(entry.extra & SIZE_MASK)
        cdef int objects = sign if entry.space else 0
        usage.entries += sign
        usage.objects += objects
        usage.live_bytes += size
        usage.pinned_bytes += size if entry.extra & PIN_MASK else 0
        usage.hit_bytes += size if entry.extra & HIT_MASK == usage.hit_mark else 0
        self.live_entries += sign
        self.objects += objects
        self.live_bytes += size
        return True

    cpdef bint put(self, Record record, uint64_t region, uint32_t offset, uint32_t size) except -1:
        cdef Entry* entry = self.find_or_add(record.space, record.key_hash)
        cdef bint replaced = self.count(entry, -1)
        entry.value = region << OFFSET_BITS | offset
        entry.extra = size & SIZE_MASK | (CHUNKED if record.flags & FLAG_CHUNKED else 0)
        self.count(entry, 1)
        return replaced

    cpdef tuple locate(self, uint32_t space, uint64_t key_hash):
        cdef Entry* entry = self.find(space, key_hash)
        cdef Usage usage = self.usage_of(entry)
        if usage is None:
            return None
        return usage, entry.value >> OFFSET_BITS, entry.value & OFFSET_MASK, entry.extra & SIZE_MASK

    cpdef use(self, uint32_t space, uint64_t key_hash, uint64_t tick):
        cdef Entry* entry = self.find(space, key_hash)
        cdef Usage usage = self.usage_of(entry)
        if usage is None:
            return
        usage.last_use = max(usage.last_use, tick)
        if entry.extra & HIT_MASK != usage.hit_mark:
            entry.extra = entry.extra & ~HIT_MASK | usage.hit_mark
            usage.hit_bytes += entry.extra & SIZE_MASK

    cpdef bint was_hit(self, uint32_t space, uint64_t key_hash) except -1:
        cdef Entry* entry = self.find(space, key_hash)
        if entry == NULL or not entry.extra & HIT_MASK:
            return False
        cdef Usage usage = self.usage_of(entry)
        return usage is not None and entry.extra & HIT_MASK == usage.hit_mark

    cpdef bint is_ghost(self, uint32_t space, uint64_t key_hash) except -1:
        return self.ghosts is not None and (self.find(space, key_hash) != NULL or key_hash in self.ghosts)

    cpdef bint holds(self, uint32_t space, uint64_t key_hash) except -1:
        return self.usage_of(self.find(space, key_hash)) is not None

    cpdef bint is_chunked(self, uint32_t space, uint64_t key_hash) except -1:
        cdef Entry* entry = self.find(space, key_hash)
        return entry != NULL and entry.extra & CHUNKED != 0 and self.usage_of(entry) is not None

    def is_pinned(self, uint32_t space, uint64_t key_hash):
        cdef Entry* entry = self.find(space, key_hash)
        return entry != NULL and entry.extra & PIN_MASK != 0

    cpdef bint remove(self, uint32_t space, uint64_t key_hash) except -1:
        cdef bint removed = self.count(self.find(space, key_hash), -1)
        self.discard(space, key_hash)
        return removed

    def relocate(self, uint32_t space, uint64_t key_hash, uint64_t region, uint32_t offset):
        cdef Entry* entry = self.find(space, key_hash)
        if self.count(entry, -1):
            entry.value = region << OFFSET_BITS | offset
            entry.extra &= ~HIT_MASK
            self.count(entry, 1)

    def pin(self, uint32_t space, uint64_t key_hash, int change):
        cdef Entry* entry = self.find(space, key_hash)
        cdef int pins
        if self.count(entry, -1):
            pins = min(max(<int>((entry.extra & PIN_MASK) // PIN) + change, 0), PIN_MASK // PIN)
            entry.extra = entry.extra & ~PIN_MASK | pins * PIN
            self.count(entry, 1)

    def hashes(self, uint32_t space, uint64_t start, Py_ssize_t limit):
        cdef list found = []
        cdef Entry* entry = self.at_or_after(space, start)
        while entry != NULL and entry.space == space and len(found) < limit:
            start = entry.key_hash
            found.append(start)
            entry = self.at_or_after(space, start + 1) if start + 1 else NULL
        return found

    def drop_region(self, uint64_t region):
        cdef Usage usage = self.usages.pop(region, None)
        self.last_usage = None
        if usage is None:
            return 0
        self.live_entries -= usage.entries
        self.objects -= usage.objects
        self.live_bytes -= usage.live_bytes
        return usage.objects

    def sweep(self, Py_ssize_t start):
        cdef Py_ssize_t number = start, at, kept
        cdef Leaf* leaf
        for _ in range(LEAVES_A_SLICE):
            if number >= self.leaf_count:
                return 0
            leaf = self.leaves + number
            kept = 0
            for at in range(leaf.count):
                if self.usage_of(leaf.entries + at) is not None:
                    leaf.entries[kept] = leaf.entries[at]
                    kept += 1
                elif self.ghosts is not None:
                    self.ghosts.add(leaf.entries[at].key_hash, leaf.entries[at].extra & SIZE_MASK)
            self.entry_count -= leaf.count - kept
            leaf.count = kept
            number += not self.tidy(number)
        return number

    def dump(self, uint32_t space, uint64_t key_hash):
        cdef bytearray blob = bytearray(LEAVES_A_SLICE * 128 * sizeof(Entry))
        cdef Entry* out = <Entry*><char*>blob
        cdef Py_ssize_t first = self.leaf_of(space, key_hash), number, at, count = 0
        cdef Py_ssize_t end = min(first + LEAVES_A_SLICE, self.leaf_count)
        for number in range(first, end):
            for at in range(self.leaves[number].count):
                if self.usage_of(self.leaves[number].entries + at) is not None:
                    out[count] = self.leaves[number].entries[at]
                    out[count].extra &= ~(PIN_MASK | HIT_MASK)
                    count += 1
        cursor = None
        if end < self.leaf_count:
            cursor = self.leaves[end].first_space, self.leaves[end].first_hash
        return (<char*>out)[:count * sizeof(Entry)], cursor

    def load(self, bytes blob not None, dict region_lengths not None):
        cdef Entry saved
        cdef Entry* entry
        cdef Py_ssize_t at
        cdef uint64_t length
        if len(blob) % sizeof(Entry):
            raise DamageError("the index does not decode")
        for at in range(len(blob) // <Py_ssize_t>sizeof(Entry)):
            memcpy(&saved, <const char*>blob + at * sizeof(Entry), sizeof(Entry))
            saved.extra &= ~(PIN_MASK | HIT_MASK)
            length = region_lengths.get(saved.value >> OFFSET_BITS, 0)
            if 0 < (saved.value & OFFSET_MASK) + (saved.extra & SIZE_MASK) <= length:
                entry = self.find_or_add(saved.space, saved.key_hash)
                self.count(entry, -1)
                entry[0] = saved
                self.count(entry, 1)
