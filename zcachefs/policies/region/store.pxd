# Types for compiling store.py, which lies on the path of every request.

cimport cython
from libc.stdint cimport uint32_t, uint64_t

from zcachefs.policies.records cimport Record
from zcachefs.policies.region.buffer cimport WriteBuffer, decode_record
from zcachefs.policies.region.index cimport RegionIndex
from zcachefs.policies.region.placement cimport Placement
from zcachefs.policies.region.usage cimport Location
from zcachefs.zstorage.storage cimport ZStorage

cdef int _CHUNKED, _LARGEST_KEPT_BYTES
cdef uint64_t _STAGING


cdef class RegionStore:
    cdef readonly RegionIndex index
    cdef readonly Placement placement
    cdef readonly object chunk_bytes, max_manifest_bytes, open_inodes, fetching
    cdef ZStorage _storage
    cdef object _env, _wholes, _eviction, _upkeep, _reclaiming, _saving
    cdef dict _kept
    cdef bint _by_recency

    @cython.locals(record=Record)
    cpdef Record get(self, uint32_t space, uint64_t key_hash, bytes name, bint use=*)
    cpdef Record peek(self, uint32_t space, uint64_t key_hash, bytes name)
    cpdef Record record_of(self, uint32_t space, uint64_t key_hash)

    @cython.locals(place=Location)
    cpdef prefetch(self, uint32_t space, uint64_t key_hash)
    cpdef use(self, uint32_t space, uint64_t key_hash)
    cpdef bint put(self, Record record) except -1
    cpdef bint remove(self, uint32_t space, uint64_t key_hash, bytes name, version) except -1

    @cython.locals(buffer=WriteBuffer, place=Location, record=Record, region_id=uint64_t)
    @cython.locals(offset=Py_ssize_t, size=Py_ssize_t)
    cdef Record _read(self, uint32_t space, uint64_t key_hash, bint again)
    cdef _keep(self, tuple place, Record record)
