# cython: cdivision=True
"""A packed table sorted by (space, key hash): an array of short sorted arrays.

Order is what a hash table would not give: a directory's keys lie together, a cursor survives any
change, and growth never rehashes or doubles the memory.
"""

from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memmove

cdef enum:
    GROWTH_STEP = 8
    GUESSES = 6


cdef inline Py_ssize_t position_in(Leaf* leaf, uint32_t space, uint64_t key_hash) noexcept:
    """Of the first entry that is not below the key. A leaf of zeros follows the last."""
    cdef Py_ssize_t low = 0, high = leaf.count, middle, at
    cdef Entry* entry
    if leaf.first_space == space == leaf[1].first_space and key_hash < leaf[1].first_hash:
        # Hashes are spread evenly, so a guess is a few entries out, and touches far less memory.
        middle = <Py_ssize_t>(
            <double>(key_hash - leaf.first_hash) / (leaf[1].first_hash - leaf.first_hash) * high
        )
        for at in range(-8, 10, 2):  # Their misses overlap.
            prefetch(leaf.entries + middle + at)
        while middle > 0 and leaf.entries[middle - 1].key_hash >= key_hash:
            middle -= 1
        while middle < high and leaf.entries[middle].key_hash < key_hash:
            middle += 1
        return middle
    while low < high:
        middle = (low + high) >> 1
        entry = leaf.entries + middle
        if entry.space < space or (entry.space == space and entry.key_hash < key_hash):
            low = middle + 1
        else:
            high = middle
    return low


cdef inline bint is_at(Leaf* leaf, Py_ssize_t at, uint32_t space, uint64_t key_hash) noexcept:
    if at == leaf.count:
        return False
    return leaf.entries[at].key_hash == key_hash and leaf.entries[at].space == space


cdef class SortedTable:
    def __cinit__(self):
        self.leaves = <Leaf*>calloc(2, sizeof(Leaf))
        if self.leaves == NULL:
            raise MemoryError
        self.leaf_count, self.leaf_capacity = 1, 2

    def __dealloc__(self):
        cdef Py_ssize_t number
        for number in range(self.leaf_count):
            free(self.leaves[number].entries)
        free(self.leaves)

    @property
    def memory_bytes(self):
        return self.leaf_capacity * sizeof(Leaf) + self.entry_capacity * sizeof(Entry)

    cdef Py_ssize_t leaf_of(self, uint32_t space, uint64_t key_hash) noexcept:
        cdef Py_ssize_t low = 1, high = self.leaf_count, middle = min(self.last_leaf, high - 1)
        cdef double leaves_a_hash = high / 18446744073709551616.0
        cdef Leaf* leaf = self.leaves + middle
        # One request asks about its key several times. For the next key, if one space has most of
        # the table, each guess from the distance comes far nearer, and touches little memory.
        for _ in range(GUESSES):
            if not leaf.first_space == space == leaf[1].first_space or middle + 1 == self.leaf_count:
                break
            if key_hash < leaf.first_hash:
                high = middle
                middle -= 1 + <Py_ssize_t>((leaf.first_hash - key_hash) * leaves_a_hash)
            elif key_hash >= leaf[1].first_hash:
                low = middle + 2
                middle += 1 + <Py_ssize_t>((key_hash - leaf[1].first_hash) * leaves_a_hash)
            else:
                self.last_leaf = middle
                return middle
            middle = max(min(middle, high - 1), low - 1)
            leaf = self.leaves + middle
        while low < high:
            middle = (low + high) >> 1
            leaf = self.leaves + middle
            if leaf.first_space < space or (
                leaf.first_space == space and leaf.first_hash <= key_hash
            ):
                low = middle + 1
            else:
                high = middle
        self.last_leaf = low - 1
        return low - 1

    cdef Entry* find(self, uint32_t space, uint64_t key_hash) noexcept:
        cdef Leaf* leaf = self.leaves + self.leaf_of(space, key_hash)
        cdef Py_ssize_t at = position_in(leaf, space, key_hash)
        return leaf.entries + at if is_at(leaf, at, space, key_hash) else NULL

    cdef Entry* at_or_after(self, uint32_t space, uint64_t key_hash) noexcept:
        cdef Leaf* leaf = self.leaves + self.leaf_of(space, key_hash)
        cdef Py_ssize_t at = position_in(leaf, space, key_hash)
        if at < leaf.count:
            return leaf.entries + at
        return leaf[1].entries if leaf + 1 < self.leaves + self.leaf_count else NULL

    cdef Entry* find_or_add(self, uint32_t space, uint64_t key_hash) except NULL:
        """A new entry has zeros in `value` and `extra`."""
        cdef Py_ssize_t number = self.leaf_of(space, key_hash)
        cdef Leaf* leaf = self.leaves + number
        cdef Py_ssize_t at = position_in(leaf, space, key_hash)
        if is_at(leaf, at, space, key_hash):
            return leaf.entries + at
        if leaf.count == LEAF_ENTRIES:
            self.split(number)
            return self.find_or_add(space, key_hash)
        if leaf.count == leaf.capacity:
            self.resize(leaf, leaf.count + 1)
        memmove(leaf.entries + at + 1, leaf.entries + at, (leaf.count - at) * sizeof(Entry))
        leaf.entries[at] = Entry(key_hash, 0, space, 0)
        leaf.count += 1
        self.entry_count += 1
        return leaf.entries + at

    cdef void discard(self, uint32_t space, uint64_t key_hash) noexcept:
        cdef Py_ssize_t number = self.leaf_of(space, key_hash)
        cdef Leaf* leaf = self.leaves + number
        cdef Py_ssize_t at = position_in(leaf, space, key_hash)
        if is_at(leaf, at, space, key_hash):
            leaf.count -= 1
            self.entry_count -= 1
            memmove(leaf.entries + at, leaf.entries + at + 1, (leaf.count - at) * sizeof(Entry))
            self.tidy(number)

    cdef int resize(self, Leaf* leaf, Py_ssize_t count) except -1:
        cdef Py_ssize_t capacity = (count + GROWTH_STEP - 1) // GROWTH_STEP * GROWTH_STEP
        cdef Entry* entries = <Entry*>realloc(leaf.entries, capacity * sizeof(Entry))
        if entries == NULL:
            raise MemoryError
        self.entry_capacity += capacity - leaf.capacity
        leaf.entries = entries
        leaf.capacity = capacity
        return 0

    cdef int split(self, Py_ssize_t number) except -1:
        cdef Leaf upper = Leaf(0, 0, LEAF_ENTRIES // 2, 0, NULL)
        cdef Leaf* leaf
        if self.leaf_count + 1 == self.leaf_capacity:
            leaf = <Leaf*>realloc(self.leaves, 2 * self.leaf_capacity * sizeof(Leaf))
            if leaf == NULL:
                raise MemoryError
            self.leaves = leaf
            self.leaf_capacity *= 2
        leaf = self.leaves + number
        self.resize(&upper, upper.count)
        leaf.count -= upper.count
        memcpy(upper.entries, leaf.entries + leaf.count, upper.count * sizeof(Entry))
        upper.first_hash = upper.entries.key_hash
        upper.first_space = upper.entries.space
        memmove(leaf + 2, leaf + 1, (self.leaf_count - number) * sizeof(Leaf))
        leaf[1] = upper
        self.leaf_count += 1
        return self.resize(leaf, leaf.count)

    cdef bint tidy(self, Py_ssize_t number) noexcept:
        """Give back what a leaf no longer needs. True if that removed it; the first one stays."""
        cdef Leaf* leaf = self.leaves + number
        if leaf.count == 0 and number:
            free(leaf.entries)
            self.entry_capacity -= leaf.capacity
            self.leaf_count -= 1
            memmove(leaf, leaf + 1, (self.leaf_count - number + 1) * sizeof(Leaf))
            return True
        if leaf.capacity - leaf.count > 2 * GROWTH_STEP:
            self.resize(leaf, leaf.count + 1)
        return False


cdef class VersionTable(SortedTable):
    def add(self, uint32_t space, uint64_t key_hash, uint64_t version):
        cdef Entry* entry = self.find_or_add(space, key_hash)
        entry.value = max(entry.value, version)

    def get(self, uint32_t space, uint64_t key_hash):
        cdef Entry* entry = self.find(space, key_hash)
        return entry.value if entry else 0

    def __iter__(self):
        cdef Py_ssize_t number = 0, at = 0
        cdef Entry entry
        while number < self.leaf_count:
            if at < self.leaves[number].count:
                entry = self.leaves[number].entries[at]
                at += 1
                yield entry.space, entry.key_hash, entry.value
            else:
                number, at = number + 1, 0
