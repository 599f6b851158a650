from libc.stdint cimport uint64_t


cdef struct Filter:
    uint64_t* words
    uint64_t word_count


cdef class Ghosts:
    cdef Filter newer, older
    cdef Py_ssize_t most_words, count
    cdef uint64_t span_bytes, added_bytes

    cpdef add(self, uint64_t key_hash, uint64_t size_bytes)
