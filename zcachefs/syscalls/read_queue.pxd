from libc.stdint cimport int64_t


cdef struct Read:
    int fd
    void* memory
    size_t length
    int64_t position
    ssize_t result  # The bytes that came, or an errno below zero.
    void* owner
    Read* next


cdef struct Reads:
    Read* first
    Read* last


cdef inline void push(Reads* reads, Read* read) noexcept nogil:
    read.next = NULL
    if reads.first == NULL:
        reads.first = read
    else:
        reads.last.next = read
    reads.last = read


cdef inline Read* pop(Reads* reads) noexcept nogil:
    cdef Read* read = reads.first
    if read != NULL:
        reads.first = read.next
    return read


cdef class ReadQueue:
    cdef readonly int fd  # Readable while `take` has something to give.
    cdef Reads unsent  # Whatever is pushed here must stay where it is until `take` returns it.

    # Hands the unsent ones over. With `wait`, returns when one is done.
    cdef int submit(self, bint wait) except -1
    # One that is done, or NULL.
    cdef Read* take(self) noexcept
