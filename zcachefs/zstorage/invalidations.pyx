# cython: cdivision=True
"""The journal's commonest entry, in about ten bytes: "versions of this key before V are void"."""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from zcachefs.varint cimport get_fixed, get_varint, put_fixed, put_varint

from zcachefs.errors import DamageError

cdef enum:
    MAX_ENTRY_BYTES = 8 + 5 + 10


cdef class InvalidationBuffer:
    cdef uint8_t* data
    cdef Py_ssize_t capacity
    cdef uint64_t last_version
    cdef readonly Py_ssize_t size_bytes

    def __dealloc__(self):
        PyMem_Free(self.data)

    def add(self, uint32_t space, uint64_t key_hash, uint64_t version):
        cdef uint8_t* at
        if self.size_bytes + MAX_ENTRY_BYTES > self.capacity:
            at = <uint8_t*>PyMem_Realloc(self.data, 2 * self.capacity + 4096)
            if at == NULL:
                raise MemoryError
            self.data = at
            self.capacity = 2 * self.capacity + 4096
        at = put_fixed(self.data + self.size_bytes, key_hash, 8)
        at = put_varint(at, space)
        at = put_varint(at, version - self.last_version)  # Wraps, harmlessly, if out of order.
        self.last_version = version
        self.size_bytes = at - self.data

    def take(self):
        cdef bytes taken = self.data[:self.size_bytes] if self.size_bytes else b""
        self.size_bytes = self.last_version = 0
        return taken


def decode(bytes encoded not None):
    cdef const uint8_t* at = encoded
    cdef const uint8_t* end = at + len(encoded)
    cdef uint64_t key_hash, space, step, version = 0
    entries = []
    while at < end:
        at = get_varint(get_varint(get_fixed(at, end, &key_hash, 8), end, &space), end, &step)
        if at == NULL or space >> 32:
            raise DamageError("an invalidation in the journal does not decode")
        version += step
        entries.append((space, key_hash, version))
    return entries
