# cython: cdivision=True
"""Which chunked values have a part in each region. An entry may be out of date."""

from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.table cimport Entry, SortedTable

from array import array

from zcachefs.errors import DamageError


# An entry's space is the low half of the region's id, and its extra is the manifest's space.
cdef class Residents(SortedTable):
    cpdef add(self, uint64_t region, uint32_t space, uint64_t key_hash):
        self.find_or_add(<uint32_t>region, key_hash).extra = space

    def remove(self, uint64_t region, uint64_t key_hash):
        self.discard(<uint32_t>region, key_hash)

    def of(self, uint64_t region):
        cdef list found = []
        cdef Entry* entry = self.at_or_after(<uint32_t>region, 0)
        while entry != NULL and entry.space == <uint32_t>region:
            found.append((entry.extra, entry.key_hash))
            entry = self.at_or_after(entry.space, entry.key_hash + 1) if entry.key_hash + 1 else NULL
        return found

    def dump(self, regions):
        words = array("Q")
        for region in regions:
            for space, key_hash in self.of(region):
                words.extend((region & 0xFFFFFFFF | space << 32, key_hash))
        return words.tobytes()

    def load(self, bytes blob not None):
        cdef uint64_t both
        if len(blob) % 16:
            raise DamageError("the regions of chunked values do not decode")
        words = array("Q", blob)
        for at in range(0, len(words), 2):
            both = words[at]
            self.add(both, both >> 32, words[at + 1])
