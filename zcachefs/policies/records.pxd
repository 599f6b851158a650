from libc.stdint cimport int8_t, uint8_t, uint32_t, uint64_t

cdef enum:
    FLAG_CHUNKED = 0x01
    FLAG_TOMBSTONE = 0x02
    FLAG_EXPIRES = 0x04
    FLAG_META = 0x08
    FLAGS_OF_MODES = FLAG_CHUNKED | FLAG_TOMBSTONE | FLAG_META
    UNORDERED_BITS = 24  # The lowest of a hash, which are well mixed in an ordered space too.


cdef inline bint is_ordered(uint32_t space) noexcept:
    return space >> 31


cdef inline bint is_tombstone(uint8_t stored_flags) noexcept nogil:
    """A tombstone has no chunks and no meta, so its flag beside theirs stands for a common mode."""
    return stored_flags & FLAGS_OF_MODES == FLAG_TOMBSTONE


# A record's body where it lies, for kernels that search or sort without making objects.
cdef struct Body:
    uint8_t flags
    int8_t common_mode  # Its number, or -1.
    uint32_t space
    uint64_t version
    uint64_t expires_ms
    const uint8_t* name
    Py_ssize_t name_bytes
    Py_ssize_t meta_bytes
    Py_ssize_t value_bytes


cdef class Record:
    cdef readonly uint32_t space
    cdef public uint64_t key_hash
    cdef readonly bytes name
    cdef readonly bytes value
    cdef public uint64_t version
    cdef readonly uint64_t expires_ms
    cdef readonly bytes meta
    cdef public uint8_t flags
    cdef public bint provisional

    cdef int common_mode(self) noexcept
    cdef Py_ssize_t measure(self) noexcept
    cdef uint8_t* write_body(self, uint8_t* at) noexcept
    cdef uint8_t* write_head(self, uint8_t* at, Py_ssize_t value_bytes) noexcept


cdef class Part(Record):
    cdef object view
    cdef const uint8_t* start
    cdef Py_ssize_t size


cdef class Hasher:
    cdef uint32_t seed
    cpdef uint64_t hash(self, uint32_t space, bytes name) except? 0


# Returns the end of the body that starts at `at`, or NULL if it does not lie within `end`.
cdef const uint8_t* parse_body(const uint8_t* at, const uint8_t* end, Body* body) noexcept nogil
cpdef Record new_record(
    uint32_t space, uint64_t key_hash, bytes name, bytes value, uint64_t expires_ms, bytes meta, uint8_t flags
)
cdef Record record_of(const Body* body)
