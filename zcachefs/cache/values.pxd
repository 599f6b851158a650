# Types for compiling values.py, which lies on the path of every request.

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from zcachefs.concurrency cimport blocking
from zcachefs.cache.engine cimport Engine
from zcachefs.cache.keys cimport Keys
from zcachefs.cache.latency cimport Latency
from zcachefs.cache.modes cimport Writer
from zcachefs.zstorage.counters cimport Counters
from zcachefs.concurrency.locks cimport Lock
from zcachefs.policies.records cimport Record, new_record

cdef Py_ssize_t _MAX_NAME_BYTES


cdef class Values:
    cdef readonly Engine engine
    cdef readonly Lock mutex
    cdef readonly Latency read_latency, write_latency
    cdef readonly Py_ssize_t max_value_bytes, chunk_bytes
    cdef readonly object root, now_ms, fitting_value_bytes, threads, chunks, file_budget
    cdef object _cache_ttl_ms
    cdef readonly list change_listeners
    cdef readonly uint64_t lags
    cdef readonly Keys _keys
    cdef dict _open_files
    cdef bint _is_direct
    cdef readonly object _files
    cdef readonly Counters _counters

    cpdef Record get(self, folder, bytes name, uint64_t most_bytes=*)

    @cython.locals(keys=list, key=Record, total_bytes=Py_ssize_t)
    cdef list _batch(self, uint32_t space, list names, Py_ssize_t batch_bytes)
    cpdef Record peek(self, folder, bytes name, uint64_t most_bytes)

    @cython.locals(started_ns=uint64_t, size_bytes=Py_ssize_t, version=uint64_t)
    cpdef set(self, folder, bytes name, value, uint64_t expires_ms=*, bytes meta=*, Writer writer=*)

    cpdef bint has_only_open_keys(self, folder) except -1
    cdef bint _may_be_narrower(self, folder, bytes name, Writer writer) except -1

    cpdef default_ttl_ms(self, folder)
    cpdef expiry_ms(self, folder, ttl_ms)

    @cython.locals(started_ns=uint64_t)
    cdef Record _timed_lookup(self, Record key, uint64_t most_bytes)

    @cython.locals(space=uint32_t, record=Record, changes=uint64_t, is_sure=bint)
    cdef uint64_t _store(
        self, folder, bytes name, bytes value, uint64_t expires_ms, bytes meta, Writer writer, uint8_t flags
    ) except? 0
