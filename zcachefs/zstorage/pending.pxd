from libc.stdint cimport uint8_t, uint32_t, uint64_t


cdef class Pending:
    cdef uint64_t* words
    cdef uint32_t capacity, first, taken, end
    cdef uint64_t last_head
    cdef list mirrors
    cdef readonly Py_ssize_t size_bytes

    cdef uint64_t* room_for(self, uint32_t count) except NULL
    cdef void seal(self, uint8_t kind, uint32_t label, uint32_t count) noexcept
    cdef void publish(self, uint32_t changed_from) noexcept
    cpdef invalidate(self, uint32_t space, uint64_t key_hash, uint64_t version)
    cpdef record(self, uint8_t kind, bytes payload)
