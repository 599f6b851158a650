from libc.stdint cimport uint64_t


cdef class Clock:
    cdef readonly object wall
    cdef public object on_step
    cdef bytes boot_id
    cdef double last, wall_lead, boot_lead, told_boot_lead
    cdef readonly bint is_same_boot
    cdef public uint64_t undated_version

    cpdef double now(self) except? -1
    cpdef uint64_t now_ms(self) except? 0
    cpdef bint has_expired(self, uint64_t expires_ms, uint64_t version) except -1
    cpdef bytes state(self)
