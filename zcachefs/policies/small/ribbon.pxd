from libc.stdint cimport uint64_t

cpdef bint may_hold(bytes ribbon, uint64_t key_hash) noexcept
