cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from zcachefs.policies.records cimport Record


@cython.final
cdef class Attributes:
    cdef public uint32_t mode, uid, gid, client_flags
    cdef public int64_t mtime_ns, atime_ns, ctime_ns
    cdef public uint64_t number, rdev, ttl_ms, token
    cdef public uint8_t state
    cdef public bint is_open

    cpdef bytes encode(self)


@cython.final
cdef class Entry:
    cdef readonly uint64_t size_bytes, expires_ms, version, inode
    cdef readonly uint32_t links
    cdef readonly Attributes attributes


cpdef Attributes attributes_of(bytes meta)
cpdef bytes meta_of_mode(int mode)
cpdef Entry new_entry(Record head, uint64_t size_bytes, int64_t written_ns, uint32_t links, uint64_t inode)
