# cython: cdivision=True
"""Makes values that can be checked later without having been kept.

A value starts with an 8-byte stamp: its version, and a hash of that version, its key and its
length. The rest is a slice of noise that the stamp chooses. So any hit can be checked to be a
whole value of its key. A table of fixed size holds the stamps of recently written keys, so that
a superseded or deleted value is caught too, unless another key has since taken the slot.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcmp, memcpy

from zcachefs.replay.mixing cimport mix

cdef enum:
    STAMP_BYTES = 8
    CHECK_BITS = 24
    DELETED = 0


cdef uint64_t hash_key(bytes key) noexcept:
    cdef uint64_t digest = 0xCBF29CE484222325ULL
    cdef unsigned char byte
    for byte in key:
        digest = (digest ^ byte) * 0x100000001B3ULL
    return mix(digest)


cdef inline uint64_t stamp_of(uint64_t digest, uint64_t version, Py_ssize_t length) noexcept:
    if length < STAMP_BYTES:  # no room for a version
        return mix(digest + length) | 1
    return version << CHECK_BITS | mix(digest + mix(version) + length) >> (64 - CHECK_BITS)


cdef class Values:
    def __init__(self):
        cdef Py_ssize_t at
        for at in range(NOISE_WORDS):
            self.noise[at] = mix(at)
        for at in range(SLOTS):  # resident from the start, so that memory is seen not to grow
            self.slots[at] = Slot(at + 1, DELETED)

    cpdef bytes make(self, bytes key, Py_ssize_t length):
        cdef uint64_t digest = hash_key(key)
        self.version += 1
        cdef uint64_t stamp = stamp_of(digest, self.version, length)
        self.slots[digest % SLOTS] = Slot(digest, stamp)
        cdef bytes value = PyBytes_FromStringAndSize(NULL, length)
        self.walk(PyBytes_AS_STRING(value), length, stamp, True)
        return value

    cpdef forget(self, bytes key):
        cdef uint64_t digest = hash_key(key)
        self.slots[digest % SLOTS] = Slot(digest, DELETED)

    cpdef str fault(self, bytes key, bytes value):
        cdef uint64_t digest = hash_key(key), stamp = 0
        cdef Slot* latest = &self.slots[digest % SLOTS]
        if len(value) >= STAMP_BYTES:
            memcpy(&stamp, PyBytes_AS_STRING(value), STAMP_BYTES)
        stamp = stamp_of(digest, stamp >> CHECK_BITS, len(value))
        if not self.walk(PyBytes_AS_STRING(value), len(value), stamp, False):
            return "bytes that were never written to it"
        if latest.digest == digest and latest.stamp != stamp:
            return "a deleted value" if latest.stamp == DELETED else "a superseded value"
        return None

    cdef bint walk(self, char* value, Py_ssize_t length, uint64_t stamp, bint write) noexcept:
        """Write the value that the stamp stands for, or compare with it."""
        cdef Py_ssize_t done = 0, count = min(length, STAMP_BYTES)
        cdef Py_ssize_t start = mix(stamp) % sizeof(self.noise)
        cdef const char* part = <const char*>&stamp
        while done < length:
            if write:
                memcpy(value + done, part, count)
            elif memcmp(value + done, part, count):
                return False
            done += count
            part = <const char*>self.noise + start
            count = min(length - done, <Py_ssize_t>sizeof(self.noise) - start)
            start = 0
        return True
