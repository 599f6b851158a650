# cython: cdivision=True
"""Reads from a descriptor: at once from the page cache, and otherwise by way of a fiber's queue."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.list cimport PyList_GET_ITEM
from cpython.object cimport PyObject
from libc cimport errno
from libc.stdint cimport int64_t, uintptr_t
from posix.uio cimport iovec
from posix.unistd cimport pread

from zcachefs.concurrency cimport fibers
from zcachefs.concurrency.blocking cimport about_to_wait
from zcachefs.syscalls.read_queue cimport Read

import os

cdef extern from "<sys/uio.h>" nogil:
    ssize_t preadv2(int fd, const iovec* vectors, int count, int64_t offset, int flags)
    enum: RWF_NOWAIT

cdef extern from "Python.h":
    Py_ssize_t Py_REFCNT(PyObject*)

cdef enum:
    PAGE = 4096
    BRIEF_BYTES = 16384  # Copied sooner than the GIL could be given up and taken back.
    SCRATCH_BYTES = 12288
    AHEAD_BYTES = 16384
    LENT_STEP_BYTES = 32768
    MOST_LENT_BYTES = 3 << 20
    MOST_SPARES = 128
    STREAM_BYTES = 262144  # From this length on, the kernel may read ahead if it sees fit.
    LEAD_BYTES = 1 << 20
    LEAD_STEP_BYTES = 1 << 17


cdef int reopened(int fd, bint direct) except -1:
    """With no share in its lock, which a read in flight would keep beyond the process's death."""
    try:
        return os.open(f"/proc/self/fd/{fd}", os.O_RDONLY | os.O_DIRECT * direct)
    except OSError:
        return os.dup(fd)


cdef Py_ssize_t fetch(Request request) except -1:
    cdef Read* read = &request.read
    read.result = -errno.EINTR
    while read.result == -errno.EINTR:
        if fibers.can_suspend():
            fibers.send(request)
            fibers.wait_for(request, True)
            if read.result != -errno.EAGAIN:  # Which is the queue's trouble, and not the device's.
                continue
        about_to_wait()
        with nogil:
            read.result = pread(read.fd, read.memory, read.length, read.position)
            read.result = -errno.errno if read.result < 0 else read.result
    if read.result < 0:
        raise OSError(-read.result, os.strerror(-read.result))
    return read.result


cdef class Aligned(Request):
    """A direct read of whole blocks, of which `length` bytes after the first `lead` are wanted."""


cdef class Reader:
    def __init__(self, int fd, bint direct, Py_ssize_t block_bytes):
        self.block_bytes, self.can_ask = block_bytes * direct, not direct
        self.spares, self.lent = [], []
        self.fd = self.stream_fd = reopened(fd, direct)
        if not direct:
            self.stream_fd = reopened(fd, False)
            os.posix_fadvise(self.stream_fd, 0, 0, os.POSIX_FADV_SEQUENTIAL)
            # Read-ahead would fill the page cache with neighbours that nobody asked for.
            os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_RANDOM)

    def close(self):
        fds = {self.fd, self.stream_fd}
        self.fd = self.stream_fd = -1
        for fd in fds:
            os.close(fd)

    cpdef read(self, int64_t position, Py_ssize_t length, tag=None, bint lends=False):
        if self.block_bytes:
            return self.read_directly(position, length, tag)
        lends &= length > BRIEF_BYTES
        cdef bytes data = self.lendable(length) if lends else PyBytes_FromStringAndSize(NULL, length)
        cdef char* memory = PyBytes_AS_STRING(data)
        cdef int fd = self.fd if length < STREAM_BYTES else self.stream_fd
        cdef Py_ssize_t done = self.read_cached(fd, memory, position, length) if self.can_ask else 0
        cdef Request request
        while done < length:
            request = Request.__new__(Request)
            request.memory = data
            request.read = Read(fd, memory + done, length - done, position + done, 0, NULL, NULL)
            if not fetch(request):
                break
            done += request.read.result
        if length >= STREAM_BYTES and self.can_ask:
            self.lead(position, position + length)
        return memoryview(data)[:done] if lends else data if done == length else data[:done]

    cdef void lead(self, int64_t start, int64_t end) noexcept:
        """After two long reads in a row, keep the kernel's read-ahead going.

        It stops at a page that it already has, as a value's manifest is when its chunks are read.
        So glance at what follows, which fetches the next manifest along with the rest.
        """
        cdef char unwanted[BRIEF_BYTES]
        cdef iovec glance = iovec(&unwanted[0], BRIEF_BYTES)  # Past this value's manifest.
        cdef int64_t at = end, gap = start - self.stream_end
        self.stream_end = end
        with nogil:
            while 0 <= gap < STREAM_BYTES and at <= end + LEAD_BYTES:
                preadv2(self.stream_fd, &glance, 1, at, RWF_NOWAIT)
                at, glance.iov_len = at + LEAD_STEP_BYTES, 1

    cdef bytes lendable(self, Py_ssize_t size):
        """Memory that nobody has a view of any more. New memory would cost a fault for each page."""
        cdef Py_ssize_t at, held_bytes = 0
        for at in range(len(self.lent)):
            if Py_REFCNT(PyList_GET_ITEM(self.lent, at)) == 1:
                if size <= len(<bytes>self.lent[at]) < 2 * size + LENT_STEP_BYTES:
                    return self.lent[at]
            held_bytes += len(<bytes>self.lent[at])
        cdef bytes data = PyBytes_FromStringAndSize(NULL, size + -size % <size_t>LENT_STEP_BYTES)
        self.lent.append(data)
        held_bytes += len(data)
        while held_bytes > MOST_LENT_BYTES:
            held_bytes -= len(self.lent.pop(0))
        return data

    cpdef send_ahead(self, int64_t position, Py_ssize_t length, tag):
        if self.block_bytes and length <= AHEAD_BYTES and fibers.can_suspend():
            request = fibers.sent_ahead()[position] = self.aligned(position, length)
            request.tag = tag
            fibers.send(request)

    cdef Py_ssize_t read_cached(self, int fd, char* memory, int64_t position, Py_ssize_t length) noexcept:
        cdef iovec vector = iovec(memory, length)
        cdef ssize_t done
        if length <= BRIEF_BYTES:
            done = preadv2(fd, &vector, 1, position, RWF_NOWAIT)
        else:
            with nogil:
                done = preadv2(fd, &vector, 1, position, RWF_NOWAIT)
        self.can_ask = done >= 0 or errno.errno != errno.EOPNOTSUPP
        return max(done, 0)

    cdef read_directly(self, int64_t position, Py_ssize_t length, tag):
        cdef dict sent = fibers.sent_ahead()
        cdef Aligned request = sent.pop(position, None) if sent else None
        if request is not None and request.tag is tag and request.length == length:
            fibers.wait_for(request, False)
            if request.read.result >= 0:
                return self.wanted_of(request)
        request = self.aligned(position, length)
        cdef bint may_be_too_fine = self.block_bytes < PAGE
        try:
            fetch(request)
        except OSError as error:
            if error.errno != errno.EINVAL or not may_be_too_fine:
                raise
            self.block_bytes = PAGE  # A file does not tell what it takes.
            return self.read_directly(position, length, None)
        return self.wanted_of(request)

    cdef Aligned aligned(self, int64_t position, Py_ssize_t length):
        cdef Py_ssize_t block = self.block_bytes, lead = position % block
        cdef Py_ssize_t size = (lead + length + block - 1) // block * block
        cdef Aligned request
        if size + PAGE <= SCRATCH_BYTES and self.spares:
            request = self.spares.pop()
        else:
            request = Aligned.__new__(Aligned)
            if size + PAGE <= SCRATCH_BYTES:
                request.memory = PyBytes_FromStringAndSize(NULL, SCRATCH_BYTES)
            elif length <= BRIEF_BYTES:
                request.memory = PyBytes_FromStringAndSize(NULL, size + PAGE)
            else:
                request.memory = self.lendable(size + PAGE)
        cdef char* memory = PyBytes_AS_STRING(request.memory)
        memory += -<uintptr_t>memory % <size_t>PAGE  # Or a block could lie in two, which some drivers garble.
        request.read = Read(self.fd, memory, size, position - lead, 0, NULL, NULL)
        request.lead, request.length, request.tag = lead, length, None
        return request

    cdef wanted_of(self, Aligned request):
        cdef char* first = <char*>request.read.memory + request.lead
        cdef Py_ssize_t length = max(min(request.read.result - request.lead, request.length), 0)
        if len(request.memory) > SCRATCH_BYTES:
            return memoryview(request.memory)[first - PyBytes_AS_STRING(request.memory) :][:length]
        data = PyBytes_FromStringAndSize(first, length)
        if len(self.spares) < MOST_SPARES:
            self.spares.append(request)
        return data
