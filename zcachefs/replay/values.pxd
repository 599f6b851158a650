from libc.stdint cimport uint64_t

cdef enum:
    SLOTS = 262144
    NOISE_WORDS = 16381  # a prime, so that no page or chunk of a value equals another

cdef struct Slot:
    uint64_t digest
    uint64_t stamp


cdef class Values:
    cdef uint64_t version
    cdef uint64_t noise[NOISE_WORDS]
    cdef Slot slots[SLOTS]

    cpdef bytes make(self, bytes key, Py_ssize_t length)
    cpdef forget(self, bytes key)
    cpdef str fault(self, bytes key, bytes value)
    cdef bint walk(self, char* value, Py_ssize_t length, uint64_t stamp, bint write) noexcept
