# cython: cdivision=True
"""Records in DRAM, packed. No method lets go of the GIL, so readers need no lock."""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t, uintptr_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcmp, memcpy, memmove, memset
from posix.mman cimport MADV_DONTNEED, madvise

from zcachefs.policies.records cimport (
    FLAG_EXPIRES, Body, Record, is_tombstone, parse_body, record_of
)
from zcachefs.policies.small.bits cimport scale

cdef extern from "<unistd.h>":
    int getpagesize()

cdef enum:
    FLAG_HIT = 0x10
    FLAG_LASTING = 0x40
    FLAG_SHADOWS = 0x80
    DEAD = 0x8000
    RECORDS_A_MOVE = 1024

HIT = FLAG_HIT
LASTING = FLAG_LASTING
SHADOWS = FLAG_SHADOWS

# In the arena each is followed by its batch's extra bytes, then the record's body.
cdef packed struct Slot:
    uint64_t key_hash
    uint32_t next
    uint16_t body_bytes


cdef inline bint is_brief(Body* body, uint64_t until_ms) noexcept:
    return 0 < body.expires_ms <= until_ms and not body.flags & FLAG_LASTING


cdef class Batch:
    cdef uint8_t* arena
    cdef uint32_t* heads
    cdef Py_ssize_t arena_bytes, dead_bytes, lead, bucket_bytes
    cdef readonly Py_ssize_t end, bucket_count, count, objects, live_bytes, expiring_bytes
    cdef readonly Py_ssize_t object_bytes, shadow_count
    cdef public Py_ssize_t limit_bytes
    cdef public uint64_t born
    cdef public bint exposed

    def __cinit__(
        self, uint32_t size_bytes, uint32_t bucket_count, bucket_bytes=0, uint8_t extra_bytes=0
    ):
        self.arena = <uint8_t*>malloc(<size_t>size_bytes + 1)
        self.bucket_count = max(bucket_count, 1)
        self.heads = <uint32_t*>calloc(self.bucket_count, sizeof(uint32_t))
        if self.arena == NULL or self.heads == NULL:
            raise MemoryError
        self.arena_bytes = self.limit_bytes = size_bytes
        self.bucket_bytes = bucket_bytes
        self.lead = sizeof(Slot) + extra_bytes
        self.end = 1  # Offset 0 ends a chain.

    def __dealloc__(self):
        # Or a batch that stays small could get these pages, and two would be resident in full.
        cdef uintptr_t page = getpagesize(), start = (0 - <uintptr_t>self.arena) % page
        if <uintptr_t>self.arena_bytes > start:
            madvise(self.arena + start, (self.arena_bytes - start) // page * page, MADV_DONTNEED)
        free(self.arena)
        free(self.heads)

    @property
    def minority_bytes(self):
        return <Py_ssize_t>(self.end * min(self.expiring_bytes / (self.live_bytes + 1.0), 0.5))

    cdef inline Slot* slot(self, uint32_t offset) noexcept:
        return <Slot*>(self.arena + offset) if offset else NULL

    cdef inline uint32_t* head(self, uint64_t key_hash) noexcept:
        return self.heads + scale(key_hash, self.bucket_count)

    cdef inline uint8_t* body_of(self, Slot* slot) noexcept:
        return <uint8_t*>slot + self.lead

    cdef inline void parse(self, Slot* slot, Body* body) noexcept:
        parse_body(self.body_of(slot), self.body_of(slot) + slot.body_bytes, body)

    cdef Slot* after(self, Slot* slot, Body* body) noexcept:
        """The next live slot in the arena, or after NULL the first, with its body parsed."""
        cdef uint8_t* at = self.body_of(slot) + (slot.body_bytes & ~DEAD) if slot else self.arena + 1
        while at < self.arena + self.end:
            slot = <Slot*>at
            if not slot.body_bytes & DEAD:
                self.parse(slot, body)
                return slot
            at += self.lead + (slot.body_bytes & ~DEAD)
        return NULL

    cdef Record record_in(self, Slot* slot):
        cdef Body body
        self.parse(slot, &body)
        cdef Record record = record_of(&body)
        record.key_hash = slot.key_hash
        return record

    cdef Slot* locate(self, uint32_t space, uint64_t key_hash, bytes name) noexcept:
        cdef Slot* slot = self.slot(self.head(key_hash)[0])
        cdef Body body
        while slot:
            if slot.key_hash == key_hash:
                self.parse(slot, &body)
                if body.space == space and body.name_bytes == len(name):
                    if memcmp(body.name, <const char*>name, len(name)) == 0:
                        return slot
            slot = self.slot(slot.next)
        return NULL

    cdef void tally(self, Slot* slot, int sign) noexcept:
        self.count += sign
        self.live_bytes += sign * slot.body_bytes
        self.expiring_bytes += sign * slot.body_bytes if self.body_of(slot)[0] & FLAG_EXPIRES else 0
        self.shadow_count += sign if self.body_of(slot)[0] & FLAG_SHADOWS else 0
        if not is_tombstone(self.body_of(slot)[0]):
            self.objects += sign
            self.object_bytes += sign * slot.body_bytes

    cdef void unlink(self, Slot* slot) noexcept:
        cdef Slot* before = self.slot(self.head(slot.key_hash)[0])
        if before == slot:
            self.head(slot.key_hash)[0] = slot.next
        else:
            while self.slot(before.next) != slot:
                before = self.slot(before.next)
            before.next = slot.next
        self.tally(slot, -1)
        self.dead_bytes += self.lead + slot.body_bytes
        slot.body_bytes |= DEAD

    cdef void link(self, Py_ssize_t size) noexcept:
        """Take up the slot that was just written at the end."""
        cdef Slot* slot = self.slot(self.end)
        slot.next = self.head(slot.key_hash)[0]
        self.head(slot.key_hash)[0] = self.end
        self.end += size

    cdef void compact(self) noexcept:
        cdef Py_ssize_t at = 1, end = self.end, size
        memset(self.heads, 0, self.bucket_count * sizeof(uint32_t))
        self.end, self.dead_bytes = 1, 0
        while at < end:
            size = self.lead + (self.slot(at).body_bytes & ~DEAD)
            if not self.slot(at).body_bytes & DEAD:
                memmove(self.arena + self.end, self.arena + at, size)
                self.link(size)
            at += size

    cpdef bint fits(self, Record record, Py_ssize_t beyond_bytes=0) except -1:
        cdef Py_ssize_t size = record.measure()
        cdef Py_ssize_t room = min(self.limit_bytes + beyond_bytes, self.arena_bytes)
        cdef Slot* slot
        if self.end + self.lead + size > room and 4 * self.dead_bytes > room:
            self.compact()
        if self.end + self.lead + size > room or size >= DEAD:
            return False
        slot = self.slot(self.head(record.key_hash)[0]) if self.bucket_bytes else NULL
        while slot:
            size += slot.body_bytes if slot.key_hash != record.key_hash else 0
            slot = self.slot(slot.next)
        return not self.bucket_bytes or size <= self.bucket_bytes

    cdef int add(self, Record record, bytes extra) except -1:
        cdef Py_ssize_t size = record.measure(), extra_bytes = self.lead - sizeof(Slot)
        cdef Slot* slot = self.slot(self.end)
        if self.end + self.lead + size > self.arena_bytes or size >= DEAD:
            raise OverflowError("the record does not fit the batch")
        slot.key_hash, slot.body_bytes = record.key_hash, size
        memset(slot + 1, 0, extra_bytes)
        memcpy(slot + 1, <const char*>extra, min(len(extra), extra_bytes))
        record.write_body(self.body_of(slot))
        self.tally(slot, 1)
        self.link(self.lead + size)
        return 0

    def records(self, Py_ssize_t first, Py_ssize_t count):
        cdef list found = []
        cdef Py_ssize_t bucket, start, at
        cdef Slot* slot
        for bucket in range(max(first, 0), min(first + count, self.bucket_count)):
            slot, start = self.slot(self.heads[bucket]), len(found)
            while slot:
                at = len(found)
                while at > start and (<Record>found[at - 1]).key_hash > slot.key_hash:
                    at -= 1
                found.insert(at, self.record_in(slot))
                slot = self.slot(slot.next)
        return found

    def bucket_of(self, uint64_t key_hash):
        return self.head(key_hash) - self.heads

    def shadows(self):
        cdef bytearray blob = bytearray(16 * self.count)
        cdef uint64_t* out = <uint64_t*><char*>blob
        cdef Py_ssize_t count = 0
        cdef Slot* slot = NULL
        cdef Body body
        while slot := self.after(slot, &body):
            if body.flags & FLAG_SHADOWS:
                out[2 * count], out[2 * count + 1] = slot.key_hash, body.version
                count += 1
        return (<char*>out)[:16 * count]

    def drop_space(self, uint32_t space):
        cdef Slot* slot = NULL
        cdef Body body
        while slot := self.after(slot, &body):
            if body.space == space:
                self.unlink(slot)

    def unexpired(self, uint64_t now_ms):
        cdef Py_ssize_t objects = self.objects, live_bytes = self.object_bytes
        cdef Slot* slot = NULL
        cdef Body body
        while self.expiring_bytes and (slot := self.after(slot, &body)):
            if 0 < body.expires_ms <= now_ms:
                objects -= 1
                live_bytes -= slot.body_bytes
        return objects, live_bytes

    def brief_bytes(self, uint64_t until_ms):
        cdef Py_ssize_t size_bytes = 0
        cdef Slot* slot = NULL
        cdef Body body
        while self.expiring_bytes and (slot := self.after(slot, &body)):
            size_bytes += slot.body_bytes * is_brief(&body, until_ms)
        return size_bytes

    def move_to(self, Batch other not None, uint64_t until_ms, bint brief):
        cdef Slot* slot = NULL
        cdef Body body
        cdef list moved = []
        while (self.expiring_bytes > 0 or not brief) and (slot := self.after(slot, &body)):
            if is_brief(&body, until_ms) == brief:
                moved.append(self.record_in(slot))
                other.add(moved[-1], b"")
                self.unlink(slot)
                if len(moved) == RECORDS_A_MOVE:
                    yield moved
                    moved = []
        yield moved

    def pour_into(self, Batch other not None):
        cdef Slot* slot = NULL
        cdef Body body
        cdef Record record
        while slot := self.after(slot, &body):
            record = self.record_in(slot)
            if not other.fits(record):
                return False
            other.add(record, (<char*>(slot + 1))[:self.lead - sizeof(Slot)])
            self.unlink(slot)
        return True


cdef class Buffers:
    cdef readonly list batches
    cdef Batch holder  # Of the slot that `locate` last found.

    def __init__(self):
        self.batches = []

    cdef Slot* locate(self, uint32_t space, uint64_t key_hash, bytes name) noexcept:
        cdef Slot* slot
        for batch in self.batches:
            slot = (<Batch>batch).locate(space, key_hash, name)
            if slot:
                self.holder = <Batch>batch
                return slot
        self.holder = None
        return NULL

    def find(self, uint32_t space, uint64_t key_hash, bytes name not None, bint use=False):
        cdef Slot* slot = self.locate(space, key_hash, name)
        if slot == NULL:
            return None
        if use:
            self.holder.body_of(slot)[0] |= FLAG_HIT
        return self.holder.record_in(slot)

    cpdef bint mark(self, Record record, on_flash) except -1:
        cdef Slot* slot = self.locate(record.space, record.key_hash, record.name)
        cdef bint exposed = slot != NULL and self.holder.exposed
        if slot != NULL and not exposed and self.holder.body_of(slot)[0] & FLAG_SHADOWS:
            record.flags |= FLAG_SHADOWS
            return False
        if exposed or on_flash(record):
            record.flags |= FLAG_SHADOWS
            return True
        return False

    cpdef discard(self, Record record):
        cdef Slot* slot = self.locate(record.space, record.key_hash, record.name)
        if slot:
            self.holder.unlink(slot)

    def put(self, Record record not None, Batch batch not None, bytes extra not None=b""):
        cdef Slot* slot = self.locate(record.space, record.key_hash, record.name)
        batch.add(record, extra)
        if slot:
            self.holder.unlink(slot)

    def flag(self, Record record not None, uint8_t flags):
        cdef Slot* slot = self.locate(record.space, record.key_hash, record.name)
        if slot:
            self.holder.body_of(slot)[0] |= flags

    def extra(self, Record record not None, bytes new=None):
        cdef Slot* slot = self.locate(record.space, record.key_hash, record.name)
        if slot == NULL:
            return b""
        cdef Py_ssize_t size = self.holder.lead - sizeof(Slot)
        if new is not None:
            memcpy(slot + 1, <const char*>new, min(len(new), size))
        return (<char*>(slot + 1))[:size]
