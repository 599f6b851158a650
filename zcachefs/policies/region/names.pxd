cimport cython
from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.table cimport SortedTable


@cython.final
cdef class Names(SortedTable):
    cdef int note(self, Record record) except -1
    cdef int add(self, uint32_t space, uint64_t key_hash, uint64_t inode) except -1
    cdef void remove(self, uint32_t space, uint64_t key_hash) noexcept
