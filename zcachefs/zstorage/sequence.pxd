from libc.stdint cimport int64_t, uint64_t


cdef class Sequence:
    cdef object wall
    cdef bint is_system
    cdef list eras
    cdef int64_t skew
    cdef public uint64_t last
    cdef public object on_era

    cpdef uint64_t take(self, uint64_t count=*) except 0
    cpdef int64_t time_ns(self, uint64_t number) except? -1
    cdef begin_era(self, int64_t second, int64_t skew)
