from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef class Mirror:
    cdef char* mapping
    cdef size_t mapped_bytes
    cdef uint64_t* words
    cdef uint32_t capacity
    cdef int fd
    cdef int64_t position

    cdef int grow(self, uint32_t least_words) noexcept
    cdef void copy(self, const uint64_t* source, uint32_t start, uint32_t stop) noexcept
    cdef void unmap(self) noexcept
    cpdef void erase(self) noexcept
