from libc.stdint cimport uint16_t, uint32_t, uint64_t


cdef extern from *:
    void prefetch "__builtin_prefetch" (const void*) nogil


cdef enum:
    LEAF_ENTRIES = 128

cdef struct Entry:
    uint64_t key_hash
    uint64_t value
    uint32_t space
    uint32_t extra


cdef struct Leaf:
    uint64_t first_hash
    uint32_t first_space
    uint16_t count
    uint16_t capacity
    Entry* entries


cdef class SortedTable:
    cdef Leaf* leaves
    cdef Py_ssize_t leaf_count, leaf_capacity, entry_capacity, last_leaf
    cdef readonly Py_ssize_t entry_count

    # An Entry pointer is good until the table next changes.
    cdef Py_ssize_t leaf_of(self, uint32_t space, uint64_t key_hash) noexcept
    cdef Entry* find(self, uint32_t space, uint64_t key_hash) noexcept
    cdef Entry* at_or_after(self, uint32_t space, uint64_t key_hash) noexcept
    cdef Entry* find_or_add(self, uint32_t space, uint64_t key_hash) except NULL
    cdef void discard(self, uint32_t space, uint64_t key_hash) noexcept
    cdef int resize(self, Leaf* leaf, Py_ssize_t count) except -1
    cdef int split(self, Py_ssize_t number) except -1
    cdef bint tidy(self, Py_ssize_t number) noexcept
