# cython: cdivision=True, wraparound=False, boundscheck=False
"""The exact index: from a key's hash to its record's place, standing and cohort.

Dropping a region only removes its `Usage`, and expiry only marks a cohort. Their entries are dead
from then on, and a sweep clears them out later. No method lets go of the GIL, so each is atomic and
readers need no lock.
"""

cimport cython
from libc.stdint cimport UINT64_MAX, uint32_t, uint64_t
from libc.string cimport memcpy

from zcachefs.policies.records cimport FLAG_CHUNKED, Record
from zcachefs.policies.region.names cimport Names
from zcachefs.policies.region.reuse cimport (
    IS_NEW, IS_READ, IS_READ_OFTEN, IS_RETURNED, OLDEST, STAMP_MASK, Reuse,
)
from zcachefs.policies.region.usage cimport Location, Usage, Worth
from zcachefs.policies.table cimport LEAF_ENTRIES, Entry, Leaf, SortedTable, prefetch

from zcachefs.errors import DamageError

# From the lowest bit, an entry's value is offset, slot, stamp and standing; its extra is size,
# whether it is a manifest, cohort and pins.
cdef enum:
    OFFSET_BITS = 28
    OFFSET_MASK = 0x0FFFFFFF
    SLOT_MASK = 0x00FFFFFF
    STAMP_SHIFT = 52
    STANDING_SHIFT = 61
    SIZE_MASK = 0x000FFFFF
    CHUNKED = 0x00100000
    COHORT_SHIFT = 21
    COHORT_MASK = 0x01E00000
    PIN_SHIFT = 25
    MOST_PINS = 127
    LEAVES_A_SLICE = 32

MAX_REGION_BYTES = 1 << OFFSET_BITS
ENTRY_BYTES = sizeof(Entry)


cdef inline uint32_t slot_of(Entry* entry) noexcept:
    return entry.value >> OFFSET_BITS & SLOT_MASK


cdef inline uint32_t stamp_of(Entry* entry) noexcept:
    return entry.value >> STAMP_SHIFT & STAMP_MASK


cdef inline int standing_of(Entry* entry) noexcept:
    return entry.value >> STANDING_SHIFT


cdef inline int cohort_of(Entry* entry) noexcept:
    return (entry.extra & COHORT_MASK) >> COHORT_SHIFT


cdef inline int pins_of(Entry* entry) noexcept:
    return entry.extra >> PIN_SHIFT


cdef inline uint64_t value_of(uint64_t slot, uint64_t offset, uint64_t standing, uint64_t stamp) noexcept:
    return offset | slot << OFFSET_BITS | (stamp & STAMP_MASK) << STAMP_SHIFT | standing << STANDING_SHIFT


cdef inline uint64_t expiry_of(Usage usage, Entry* entry) noexcept:
    """No earlier than the record's own."""
    return usage.cohorts[cohort_of(entry) - 1].latest_ms if cohort_of(entry) else 0


cdef inline double density_of(Reuse reuse, Entry* entry) noexcept:
    return reuse.density(standing_of(entry), stamp_of(entry), entry.extra & SIZE_MASK, not entry.space)


cdef inline void weigh(Reuse reuse, Entry* entry, Worth* total, int sign) noexcept:
    cdef double density = density_of(reuse, entry), size = sign * <int>(entry.extra & SIZE_MASK)
    total.whole += density * size
    total.with_rescue += min(density, reuse.price) * size
    total.rescue_bytes += (density > reuse.price) * size


@cython.final
cdef class RegionIndex(SortedTable):
    def __init__(self, Reuse reuse not None):
        self.reuse = reuse
        self.names = Names()
        self.usages = {}
        self.slots, self.free_slots, self.dropped_slots, self.swept_slots = [], [], [], []

    cdef inline Usage usage_of(self, Entry* entry):
        """None unless the entry is live."""
        if entry == NULL or entry.extra == 0:
            return None
        cdef Usage usage = <Usage>self.slots[slot_of(entry)]
        return None if usage is None or usage.lapsed >> cohort_of(entry) & 1 else usage

    cdef bint has_lapsed(self, Entry* entry) except -1:
        if entry == NULL or not cohort_of(entry):
            return False
        cdef Usage usage = <Usage>self.slots[slot_of(entry)]
        return usage is not None and usage.lapsed >> cohort_of(entry) & 1

    cdef void count(self, Usage usage, Entry* entry, int sign) noexcept:
        cdef Py_ssize_t size = sign * <Py_ssize_t>(entry.extra & SIZE_MASK)
        cdef int objects = sign if entry.space else 0
        usage.count(cohort_of(entry), sign, objects, size)
        usage.pinned_bytes += size if pins_of(entry) else 0
        weigh(self.reuse, entry, &usage.estimate, sign)
        self.live_entries += sign
        self.objects += objects
        self.live_bytes += size

    cdef void restamp(self, Usage usage, Entry* entry, int standing, uint32_t stamp) noexcept:
        cdef uint64_t value = value_of(usage.slot, entry.value & OFFSET_MASK, standing, stamp)
        if value != entry.value:
            weigh(self.reuse, entry, &usage.estimate, -1)
            entry.value = value
            weigh(self.reuse, entry, &usage.estimate, 1)

    cdef int join_cohort(self, Usage usage, Entry* entry, uint64_t expires_ms, uint64_t now_ms) except -1:
        """For an entry that is not counted at the moment."""
        entry.extra &= ~COHORT_MASK
        if expires_ms:
            entry.extra |= usage.cohort_for(expires_ms, now_ms) << COHORT_SHIFT
            self.next_lapse_ms = min(self.next_lapse_ms, expires_ms)
        return 0

    cdef int add_ghost(self, uint64_t key_hash) except -1:
        if self.reuse.ghosts is not None:
            self.reuse.ghosts.add(key_hash, (1ULL << 32) // max(self.objects, 1))
        return 0

    # Keys

    cpdef bint put(
        self, Record record, Usage usage, uint32_t offset, uint32_t size, uint64_t now_ms
    ) except -1:
        cdef Entry* entry = self.find_or_add(record.space, record.key_hash)
        cdef Usage old = self.usage_of(entry)
        cdef bint replaced = old is not None or self.has_lapsed(entry)
        cdef int standing = standing_of(entry) if replaced else IS_NEW
        if old is not None:
            self.count(old, entry, -1)
        if (entry.extra & CHUNKED) | (record.flags & FLAG_CHUNKED):
            self.names.note(record)
        if record.space or record.flags & FLAG_CHUNKED:  # A chunk has no history of its own.
            standing = max(standing, self.reuse.expected_of(record.key_hash))
            self.reuse.expect(record.key_hash, IS_NEW)
            self.reuse.begin_trial(record.space, record.key_hash, standing, size)
        entry.value = value_of(usage.slot, offset, standing, self.reuse.epoch)
        entry.extra = size & SIZE_MASK | (CHUNKED if record.flags & FLAG_CHUNKED else 0)
        self.join_cohort(usage, entry, record.expires_ms, now_ms)
        self.count(usage, entry, 1)
        return replaced

    cpdef Location locate(self, uint32_t space, uint64_t key_hash):
        cdef Entry* entry = self.find(space, key_hash)
        cdef Usage usage = self.usage_of(entry)
        if usage is None:
            return None
        cdef Location place = Location.__new__(Location)
        place.usage = usage
        place.offset, place.size = entry.value & OFFSET_MASK, entry.extra & SIZE_MASK
        return place

    cpdef int standing_for(self, uint32_t space, uint64_t key_hash) except -1:
        cdef Entry* entry = self.find(space, key_hash)
        cdef int expected = self.reuse.expected_of(key_hash)
        if self.usage_of(entry) is None and not self.has_lapsed(entry):
            return expected
        return max(standing_of(entry), expected)

    cpdef use(self, uint32_t space, uint64_t key_hash, uint64_t tick):
        cdef Entry* entry = self.find(space, key_hash)
        cdef Usage usage = self.usage_of(entry)
        if usage is None:
            return
        cdef int standing = self.reuse.after_hit(standing_of(entry), stamp_of(entry))
        usage.last_use = max(usage.last_use, tick)
        self.restamp(usage, entry, standing, self.reuse.epoch)
        self.reuse.end_trial(key_hash, True)
        self.reuse.begin_trial(space, key_hash, standing, entry.extra & SIZE_MASK)

    cpdef miss(self, uint32_t space, uint64_t key_hash):
        cdef Entry* entry = self.find(space, key_hash)
        cdef bint expired = self.has_lapsed(entry)
        self.reuse.end_trial(key_hash, not expired)
        if self.reuse.ghosts is not None and not expired:
            if entry != NULL or key_hash in self.reuse.ghosts:
                self.reuse.expect(key_hash, IS_RETURNED)

    def pass_on(self, uint32_t space, uint64_t key_hash, uint64_t heir_hash):
        cdef Entry* entry = self.find(space, key_hash)
        cdef Usage usage = self.usage_of(entry)
        if usage is not None:
            if standing_of(entry) >= IS_READ:
                self.reuse.expect(heir_hash, standing_of(entry))
            self.restamp(usage, entry, IS_NEW, stamp_of(entry))

    cpdef bint holds(self, uint32_t space, uint64_t key_hash) except -1:
        return self.usage_of(self.find(space, key_hash)) is not None

    cpdef bint is_chunked(self, uint32_t space, uint64_t key_hash) except -1:
        cdef Entry* entry = self.find(space, key_hash)
        return entry != NULL and entry.extra & CHUNKED != 0 and self.usage_of(entry) is not None

    def is_pinned(self, uint32_t space, uint64_t key_hash):
        cdef Entry* entry = self.find(space, key_hash)
        return entry != NULL and pins_of(entry) > 0

    def is_worth_rescue(self, uint32_t space, uint64_t key_hash, uint64_t version):
        cdef Entry* entry = self.find(0, version)
        if entry == NULL:
            entry = self.find(space, key_hash)
        return self.usage_of(entry) is not None and density_of(self.reuse, entry) > self.reuse.price

    cpdef bint remove(self, uint32_t space, uint64_t key_hash) except -1:
        cdef Entry* entry = self.find(space, key_hash)
        cdef Usage usage = self.usage_of(entry)
        cdef bint removed = usage is not None or self.has_lapsed(entry)
        if space:
            self.reuse.end_trial(key_hash, False)
            if removed:  # A file, or a block of NBD, is overwritten by way of a removal.
                self.reuse.expect(key_hash, standing_of(entry))
        if usage is not None:
            self.count(usage, entry, -1)
        self.discard(space, key_hash)
        self.names.remove(space, key_hash)
        return removed

    def evict(self, uint32_t space, uint64_t key_hash):
        cdef Entry* entry = self.find(space, key_hash)
        cdef Usage usage = self.usage_of(entry)
        if usage is not None:
            self.add_ghost(key_hash)
            self.count(usage, entry, -1)
            self.discard(space, key_hash)
        self.names.remove(space, key_hash)
        return usage is not None

    def relocate(self, Record record not None, Usage to not None, uint32_t offset, uint32_t size, uint64_t now_ms):
        cdef Entry* entry = self.find(record.space, record.key_hash)
        cdef Usage usage = self.usage_of(entry)
        if usage is not None:
            self.count(usage, entry, -1)
            entry.value = value_of(to.slot, offset, standing_of(entry), stamp_of(entry))
            entry.extra = entry.extra & ~SIZE_MASK | size & SIZE_MASK
            self.join_cohort(to, entry, expiry_of(usage, entry), now_ms)
            self.count(to, entry, 1)

    def hashes(self, uint32_t space, uint64_t start, Py_ssize_t limit, uint64_t last=UINT64_MAX):
        cdef list found = []
        cdef Entry* entry = self.at_or_after(space, start)
        while entry != NULL and entry.space == space and entry.key_hash <= last and len(found) < limit:
            start = entry.key_hash
            found.append(start)
            entry = self.at_or_after(space, start + 1) if start + 1 else NULL
        return found

    def chunked_keys(self):
        cdef list found = []
        cdef Py_ssize_t number, at
        cdef Entry* entry
        for number in range(self.leaf_count):
            for at in range(self.leaves[number].count):
                entry = self.leaves[number].entries + at
                if entry.extra & CHUNKED:
                    found.append((entry.space, entry.key_hash))
        return found

    # Parts, which are the keys of space 0. An id of 0 is a hole.

    def holds_chunks(self, ids):
        for chunk_id in ids:
            if chunk_id and not self.holds(0, chunk_id):
                return False
        return True

    def usages_of(self, ids):
        found = {self.usage_of(self.find(0, chunk_id)) for chunk_id in ids}
        found.discard(None)
        return found

    def pin(self, ids, int change):
        cdef Entry* entry
        cdef Usage usage
        cdef uint32_t pins
        for chunk_id in ids:
            entry = self.find(0, chunk_id)
            if (usage := self.usage_of(entry)) is not None:
                pins = min(max(pins_of(entry) + change, 0), <int>MOST_PINS)
                self.count(usage, entry, -1)
                entry.extra = entry.extra & SIZE_MASK | pins << PIN_SHIFT  # In no cohort.
                self.count(usage, entry, 1)

    def follow(self, ids, uint32_t space, uint64_t key_hash, uint64_t now_ms):
        cdef Entry* head = self.find(space, key_hash)
        cdef Usage home = self.usage_of(head), usage
        cdef Entry* entry
        cdef double size_bytes = 0
        if home is None:
            return
        cdef uint64_t expires_ms = expiry_of(home, head), own_ms
        for chunk_id in ids:
            entry = self.find(0, chunk_id)
            if (usage := self.usage_of(entry)) is None or entry.extra & CHUNKED:  # An inode leads.
                continue
            size_bytes += entry.extra & SIZE_MASK
            self.restamp(usage, entry, standing_of(head), stamp_of(head))
            usage.last_use = max(usage.last_use, home.last_use)
            own_ms = expiry_of(usage, entry)
            if not pins_of(entry) and (own_ms < expires_ms or (own_ms and not expires_ms)):
                self.count(usage, entry, -1)
                self.join_cohort(usage, entry, expires_ms, now_ms)
                self.count(usage, entry, 1)
        if not self.reuse.age_of(stamp_of(head)):  # Its trial is to weigh as the whole value.
            self.reuse.begin_trial(space, key_hash, standing_of(head), size_bytes)

    # Regions

    def add_region(self, uint64_t region, uint64_t last_use):
        if not self.free_slots:
            if len(self.slots) > SLOT_MASK:
                raise OverflowError("the index has too many regions")
            self.free_slots.append(len(self.slots))
            self.slots.append(None)
        cdef Usage usage = Usage(region, self.free_slots.pop(), last_use)
        self.usages[region] = self.slots[usage.slot] = usage
        return usage

    def drop_region(self, uint64_t region):
        cdef Usage usage = self.usages.pop(region, None)
        if usage is None:
            return 0
        self.slots[usage.slot], usage.is_dropped = None, True
        self.dropped_slots.append(usage.slot)
        self.dropped_entries += usage.entries
        self.live_entries -= usage.entries
        self.objects -= usage.objects
        self.live_bytes -= usage.live_bytes
        return usage.objects

    def lapse(self, uint64_t now_ms):
        cdef Py_ssize_t entries = self.live_entries, objects = self.objects
        cdef Usage usage
        if now_ms < self.next_lapse_ms:
            return None
        self.next_lapse_ms = UINT64_MAX
        self.live_entries = self.objects = self.live_bytes = 0
        for usage in self.usages.values():
            self.next_lapse_ms = min(self.next_lapse_ms, usage.lapse(now_ms))
            self.live_entries += usage.entries
            self.objects += usage.objects
            self.live_bytes += usage.live_bytes
        return objects - self.objects if self.live_entries < entries else None

    # The whole index

    def sweep(self, start):
        cdef Py_ssize_t number = 0, at, kept
        cdef Leaf* leaf
        cdef Entry* entry
        cdef Usage usage
        cdef Reuse reuse = self.reuse
        if start is None:
            self.swept_slots, self.dropped_slots, self.dropped_entries = self.dropped_slots, [], 0
            for usage in self.usages.values():
                usage.begin_sweep()
        else:
            number = self.leaf_of(start[0], start[1])
        for _ in range(LEAVES_A_SLICE):
            leaf = self.leaves + number
            kept = 0
            for at in range(leaf.count):
                entry = leaf.entries + at
                prefetch(leaf[1].entries + at)
                if (usage := self.usage_of(entry)) is not None:
                    if (reuse.epoch - stamp_of(entry)) & STAMP_MASK > OLDEST:  # Or the stamp would wrap.
                        self.restamp(usage, entry, standing_of(entry), reuse.epoch - OLDEST)
                    weigh(reuse, entry, &usage.census, 1)
                    if kept < at:  # A store would take the line from the writer's core.
                        leaf.entries[kept] = entry[0]
                    kept += 1
                    continue
                self.names.remove(entry.space, entry.key_hash)
                if self.has_lapsed(entry):
                    self.reuse.end_trial(entry.key_hash, False)
                elif entry.space:
                    self.add_ghost(entry.key_hash)
            self.entry_count -= leaf.count - kept
            leaf.count = kept
            number += not self.tidy(number)
            if number == self.leaf_count:
                self.free_slots += self.swept_slots
                self.swept_slots = []
                for usage in self.usages.values():
                    usage.end_sweep()
                return None
        return self.leaves[number].first_space, self.leaves[number].first_hash

    def dump(self, uint32_t space, uint64_t key_hash):
        cdef bytearray blob = bytearray(LEAVES_A_SLICE * LEAF_ENTRIES * sizeof(Entry))
        cdef Entry* out = <Entry*><char*>blob
        cdef Py_ssize_t first = self.leaf_of(space, key_hash), number, at, count = 0
        cdef Py_ssize_t end = min(first + LEAVES_A_SLICE, self.leaf_count)
        for number in range(first, end):
            for at in range(self.leaves[number].count):
                if self.usage_of(self.leaves[number].entries + at) is not None:
                    out[count] = self.leaves[number].entries[at]
                    out[count].extra &= SIZE_MASK | CHUNKED | COHORT_MASK
                    count += 1
        cursor = None
        if end < self.leaf_count:
            cursor = self.leaves[end].first_space, self.leaves[end].first_hash
        return (<char*>out)[:count * sizeof(Entry)], cursor

    def load(self, bytes blob not None, dict homes not None, dict histories=None):
        cdef Entry saved
        cdef Entry* entry
        cdef Usage usage, old
        cdef Py_ssize_t at
        cdef uint64_t name, offset, length
        cdef uint32_t standing, stamp
        if len(blob) % sizeof(Entry):
            raise DamageError("the index does not decode")
        self.next_lapse_ms = 0
        for at in range(len(blob) // <Py_ssize_t>sizeof(Entry)):
            memcpy(&saved, <const char*>blob + at * sizeof(Entry), sizeof(Entry))
            name = slot_of(&saved) if histories is None else saved.value >> OFFSET_BITS
            usage, length = homes.get(name, (None, 0))
            offset = saved.value & OFFSET_MASK
            if not saved.extra & SIZE_MASK or offset + (saved.extra & SIZE_MASK) > length:
                continue
            if histories is None:
                standing, stamp = min(standing_of(&saved), <int>IS_READ_OFTEN), stamp_of(&saved)
            else:
                standing, stamp = histories[name]
            saved.value = value_of(usage.slot, offset, standing, stamp)
            saved.extra &= SIZE_MASK | CHUNKED | COHORT_MASK * (cohort_of(&saved) <= usage.cohort_count)
            entry = self.find_or_add(saved.space, saved.key_hash)
            if (old := self.usage_of(entry)) is not None:
                self.count(old, entry, -1)
            entry[0] = saved
            self.count(usage, entry, 1)
