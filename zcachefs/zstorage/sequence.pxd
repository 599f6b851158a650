from libc.stdint cimport uint64_t


cdef class Sequence:
    cdef object clock
    cdef public uint64_t last

    cpdef uint64_t take(self, uint64_t count=*) except 0
