# cython: cdivision=True
"""A copy of the journal's pending entries at the end of a file, where it outlives the process.

The file is mapped, so a copy costs no system call. A store to a mapping raises SIGBUS where the
file system cannot back the page: it is full, it has failed, or somebody has cut the file. Our handler
turns that into a failed copy, and leaves every other SIGBUS to the handler that was there before.
"""

from libc cimport errno
from posix.mman cimport MADV_RANDOM, MAP_FAILED, MAP_SHARED, PROT_READ, PROT_WRITE, madvise, mmap, munmap
from posix.unistd cimport _SC_PAGESIZE, ftruncate, sysconf

import os

cdef extern from "<fcntl.h>":
    int posix_fallocate(int fd, long long offset, long long length)

cdef extern from *:
    """
    #include <signal.h>
    #include <sys/mman.h>

    /* The GIL is held throughout a copy, so only one mapping is guarded at a time. */
    static char* volatile guarded_start;
    static volatile size_t guarded_bytes;
    static volatile sig_atomic_t has_faulted;
    static struct sigaction earlier_action;

    static void on_bus_error(int number, siginfo_t* info, void* context) {
        int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
        if (info->si_code > 0 && (size_t)((char*)info->si_addr - guarded_start) < guarded_bytes &&
            mmap(guarded_start, guarded_bytes, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED) {
            has_faulted = 1;  /* The store is made again, to memory that nobody reads. */
        } else if (earlier_action.sa_flags & SA_SIGINFO) {
            earlier_action.sa_sigaction(number, info, context);
        } else {
            sigaction(SIGBUS, &earlier_action, NULL);
            raise(SIGBUS);
        }
    }

    static void catch_bus_errors(void) {
        struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO | SA_ONSTACK};
        sigaction(SIGBUS, &action, &earlier_action);
    }

    static inline void guard(char* start, size_t size) {
        __atomic_signal_fence(__ATOMIC_SEQ_CST);
        guarded_start = start, guarded_bytes = size;
        __atomic_signal_fence(__ATOMIC_SEQ_CST);
    }
    """
    bint has_faulted
    void catch_bus_errors()
    void guard(char* start, size_t size)
    void __atomic_store_n(uint64_t* place, uint64_t value, int order)
    enum: __ATOMIC_RELEASE

cdef enum:
    FIRST_WORDS = 4096

cdef bint is_catching = False


cdef class Mirror:
    def __cinit__(self, int fd, int64_t position):
        global is_catching
        if not is_catching:
            catch_bus_errors()
            is_catching = True
        self.fd, self.position = fd, position
        ftruncate(fd, position)
        if code := self.grow(FIRST_WORDS):
            self.erase()
            raise OSError(code, os.strerror(code))

    def __dealloc__(self):
        self.unmap()

    @property
    def is_working(self):
        return self.fd >= 0

    def close(self):
        self.unmap()
        self.fd = -1

    cpdef void erase(self) noexcept:
        self.unmap()
        if self.fd >= 0:
            ftruncate(self.fd, self.position)
        self.fd = -1

    cdef int grow(self, uint32_t least_words) noexcept:
        """Claim and map room for so many words. Returns an errno, or 0."""
        cdef uint32_t capacity = max(least_words, 2 * self.capacity)
        cdef size_t lead = self.position % sysconf(_SC_PAGESIZE), size = lead + 8 * <size_t>capacity
        cdef int code = errno.EINTR
        while code == errno.EINTR:
            code = posix_fallocate(self.fd, self.position, size - lead)
        if code:
            return code
        cdef void* memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, self.fd, self.position - lead)
        if memory == MAP_FAILED:
            return errno.errno
        madvise(memory, size, MADV_RANDOM)  # So that the kernel reads and writes single pages.
        self.unmap()
        self.mapping, self.mapped_bytes = <char*>memory, size
        self.words, self.capacity = <uint64_t*>(self.mapping + lead), capacity
        return 0

    cdef void copy(self, const uint64_t* source, uint32_t start, uint32_t stop) noexcept:
        """Copy those words, and then the first. A mirror that cannot take them erases itself."""
        global has_faulted
        cdef uint32_t at
        if self.fd < 0 or (stop > self.capacity and self.grow(stop)):
            self.erase()
            return
        guard(self.mapping, self.mapped_bytes)
        for at in range(start, stop):
            self.words[at] = source[at]
        __atomic_store_n(self.words, source[0], __ATOMIC_RELEASE)
        guard(NULL, 0)
        if has_faulted:
            has_faulted = False
            self.erase()

    cdef void unmap(self) noexcept:
        if self.mapping != NULL:
            munmap(self.mapping, self.mapped_bytes)
        self.mapping = NULL
