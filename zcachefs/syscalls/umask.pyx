"""The process's umask, which can be read only by setting it."""

cdef extern from "<sys/stat.h>":
    unsigned umask(unsigned mask)

cdef unsigned last_seen = 0o077


cpdef int current_umask() noexcept:
    """Setting what it was last time nearly always changes nothing, so no other thread is misled."""
    global last_seen
    cdef unsigned found = umask(last_seen)
    if found != last_seen:
        umask(found)
        last_seen = found
    return found
