# cython: cdivision=True
"""Keys whose older versions on the device are void, with nothing newer there to hide them.

A crash leaves these behind, where it lost the newer version, and so does a removal that finds the
buffers full.
"""

from libc.stdint cimport uint8_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.small.bits cimport load
from zcachefs.policies.table cimport Entry, SortedTable

from array import array


cdef class Voids(SortedTable):
    cpdef add(self, uint64_t key_hash, uint64_t version):
        cdef Entry* entry = self.find_or_add(0, key_hash)
        entry.value = max(entry.value, version)

    def version(self, uint64_t key_hash):
        cdef Entry* entry = self.find(0, key_hash)
        return entry.value if entry else 0

    def covers(self, uint64_t key_hash, uint64_t version):
        cdef Entry* entry = self.find(0, key_hash)
        return entry != NULL and version < entry.value

    cpdef lift(self, uint64_t key_hash, uint64_t version):
        cdef Entry* entry = self.find(0, key_hash)
        if entry != NULL and entry.value <= version:
            self.discard(0, key_hash)

    def lift_for(self, list records not None):
        for record in records:
            self.lift((<Record?>record).key_hash, (<Record>record).version)

    def add_overtaken(self, list records not None, recovered):
        cdef uint64_t journalled = recovered.journalled_version
        cdef Record record
        for each in records:
            record = <Record?>each
            if record.version > journalled and recovered.is_large(record.space, record.key_hash):
                self.add(record.key_hash, record.version + 1)

    def between(self, uint64_t low, uint64_t high, Py_ssize_t limit):
        cdef list found = []
        cdef Entry* entry = self.at_or_after(0, low)
        while entry != NULL and entry.key_hash <= high and len(found) < limit:
            low = entry.key_hash
            found.append((low, entry.value))
            entry = self.at_or_after(0, low + 1) if low + 1 else NULL
        return found

    def dump(self):
        blob = array("Q")
        for leaf in range(self.leaf_count):
            for at in range(self.leaves[leaf].count):
                blob.append(self.leaves[leaf].entries[at].key_hash)
                blob.append(self.leaves[leaf].entries[at].value)
        return blob.tobytes()

    def load(self, bytes blob not None):
        cdef const uint8_t* data = blob
        cdef Py_ssize_t at
        for at in range(0, len(blob) - 15, 16):
            self.add(load(data + at), load(data + at + 8))
