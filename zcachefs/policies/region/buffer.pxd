from libc.stdint cimport uint8_t, uint32_t, uint64_t

from zcachefs.policies.records cimport Record


cdef class WriteBuffer:
    cdef readonly object data
    cdef uint8_t* start
    cdef Py_ssize_t size
    cdef readonly uint64_t region
    cdef readonly Py_ssize_t base, used_bytes, region_bytes
    cdef uint32_t salt

    cpdef bint fits(self, Record record) except -1
    cpdef (Py_ssize_t, Py_ssize_t) append(self, Record record) except *
    cpdef Record record_at(self, Py_ssize_t offset)


cpdef Record decode_record(bytes data, uint32_t salt, uint64_t region, uint64_t offset)
