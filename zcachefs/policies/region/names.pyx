# cython: cdivision=True
"""The hard links: the inode that each leads to, and how many lead to each inode.

The index keeps this in step with its entries. No count is stored, so none can disagree with the
names that a crash or damage has left.
"""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from zcachefs.policies.records cimport FLAG_CHUNKED, Record
from zcachefs.policies.table cimport Entry, SortedTable
from zcachefs.zstorage.varint cimport get_fixed

from array import array

from zcachefs.errors import DamageError

cdef enum:
    FIRST_ID_OFFSET = 8
    LINK_BYTES = 20
    NAMES_A_BLOB = 2048


# A name's value is its inode's id. Under that id, in space 0, the value is the count.
@cython.final
cdef class Names(SortedTable):
    cdef int note(self, Record record) except -1:
        """It takes the place of whatever its key held."""
        cdef const uint8_t* value = record.value
        cdef uint64_t first_id = 0
        self.remove(record.space, record.key_hash)
        if record.space and record.flags & FLAG_CHUNKED and len(record.value) == LINK_BYTES:
            get_fixed(value + FIRST_ID_OFFSET, value + len(record.value), &first_id, 8)
        return self.add(record.space, record.key_hash, first_id) if first_id >> 63 else 0

    cdef int add(self, uint32_t space, uint64_t key_hash, uint64_t inode) except -1:
        self.find_or_add(space, key_hash).value = inode
        cdef Entry* count = self.find_or_add(0, inode)
        count.value += 1
        return 0

    cdef void remove(self, uint32_t space, uint64_t key_hash) noexcept:
        cdef Entry* entry = self.find(space, key_hash) if space and self.entry_count else NULL
        if entry == NULL:
            return
        cdef uint64_t inode = entry.value
        self.discard(space, key_hash)
        if (entry := self.find(0, inode)) != NULL:
            entry.value -= 1
            if not entry.value:
                self.discard(0, inode)

    def inode_of(self, uint32_t space, uint64_t key_hash):
        cdef Entry* entry = self.find(space, key_hash) if space else NULL
        return entry.value if entry else 0

    def count(self, uint64_t inode):
        cdef Entry* entry = self.find(0, inode)
        return entry.value if entry else 0

    def dump(self):
        cdef uint32_t space = 1
        cdef uint64_t key_hash = 0
        cdef Entry* entry
        words = array("Q")
        while space and (entry := self.at_or_after(space, key_hash)) != NULL:
            space, key_hash = entry.space + (entry.key_hash + 1 == 0), entry.key_hash + 1
            words.extend((entry.space, entry.key_hash, entry.value))
            if len(words) == 3 * NAMES_A_BLOB:
                yield words.tobytes()
                del words[:]
        yield words.tobytes()

    def load(self, bytes blob not None, is_held):
        if len(blob) % 24:
            raise DamageError("the hard links do not decode")
        words = array("Q", blob)
        for at in range(0, len(words), 3):
            space, key_hash, inode = words[at], words[at + 1], words[at + 2]
            if 0 < space < 1 << 32 and is_held(space, key_hash):
                self.remove(space, key_hash)
                self.add(space, key_hash, inode)
