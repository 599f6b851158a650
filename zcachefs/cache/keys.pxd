# Types for compiling keys.py, which lies on the path of every request.

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

from zcachefs.concurrency cimport blocking
from zcachefs.cache.attributes cimport new_entry
from zcachefs.cache.engine cimport Engine
from zcachefs.cache.modes cimport Floors
from zcachefs.concurrency.locks cimport Lock
from zcachefs.policies.records cimport Hasher, Record, new_record
from zcachefs.policies.region.index cimport RegionIndex
from zcachefs.policies.region.usage cimport Location
from zcachefs.policies.split cimport Split
from zcachefs.zstorage.clock cimport Clock

cdef int _CHUNKED, _READ_ATTEMPTS


cdef class Keys:
    cdef Engine _engine
    cdef Split _store
    cdef Clock _clock
    cdef object _names, _moved
    cdef readonly Hasher hasher
    cdef readonly object chunks
    cdef readonly Floors floors
    cdef readonly Lock mutex

    cpdef Record head(self, uint32_t space, bytes name, bint use)

    @cython.locals(record=Record)
    cdef Record _head(self, uint32_t space, uint64_t key_hash, bytes name, bint use)
    cpdef Record resolve(self, Record record, bint use)

    @cython.locals(size_bytes=uint64_t, inode=uint64_t, written_ns=int64_t)
    cpdef entry_of(self, Record head)

    cpdef Record key(self, uint32_t space, bytes name)

    @cython.locals(head=Record, space=uint32_t)
    cpdef Record whole(self, Record key, uint64_t most_bytes)

    @cython.locals(key=Record)
    cpdef prefetch(self, list keys)

    @cython.locals(index=RegionIndex, place=Location)
    cpdef Py_ssize_t likely_bytes(self, Record key) except -1

    @cython.locals(record=Record, key_hash=uint64_t)
    cpdef Record record(
        self, uint32_t space, bytes name, bytes value, uint64_t expires_ms=*, bytes meta=*, int flags=*
    )
    cpdef replace(self, folder, Record record)
    cdef Record _chunked_head(self, uint32_t space, uint64_t key_hash, bytes name)
