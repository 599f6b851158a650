# Types for compiling store.py, which lies on the path of every request.

cimport cython
from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.region.buffer cimport WriteBuffer, decode_record
from zcachefs.policies.region.index cimport RegionIndex, Usage
from zcachefs.zstorage.storage cimport ZStorage


cdef class RegionStore:
    cdef readonly RegionIndex index
    cdef readonly object chunk_bytes, max_manifest_bytes
    cdef ZStorage _storage
    cdef object _env, _incoming, _main, _eviction, _buffer_count, _reserve_bytes, _sweep_at
    cdef set _wanted
    cdef bint _on_probation, _by_recency, _fills_main

    cpdef Record get(self, uint32_t space, uint64_t key_hash, bytes name, bint use=*)
    cpdef Record peek(self, uint32_t space, uint64_t key_hash, bytes name)

    @cython.locals(buffer=WriteBuffer)
    cpdef WriteBuffer make_room(self, Record record)

    @cython.locals(offset=Py_ssize_t, size=Py_ssize_t)
    cpdef bint put(self, Record record) except -1
    cpdef bint remove(self, uint32_t space, uint64_t key_hash, bytes name, version) except -1

    @cython.locals(usage=Usage, buffer=WriteBuffer, place=tuple)
    cdef Record _read(self, uint32_t space, uint64_t key_hash)
