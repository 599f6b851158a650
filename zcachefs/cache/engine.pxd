# Types for compiling engine.py, which lies on the path of every request.

from libc.stdint cimport uint32_t, uint64_t

from zcachefs.concurrency.locks cimport Bell, Lock
from zcachefs.policies.records cimport Record
from zcachefs.policies.region.store cimport RegionStore
from zcachefs.policies.split cimport Split
from zcachefs.zstorage.clock cimport Clock
from zcachefs.zstorage.counters cimport Counters
from zcachefs.zstorage.pending cimport Pending
from zcachefs.zstorage.sequence cimport Sequence

cdef Py_ssize_t _MOST_PENDING_BYTES


cdef class Engine:
    cdef readonly object policy, run, hasher, storage, journal, tree, stores
    cdef readonly Counters counters
    cdef readonly Split keys
    cdef readonly object scheduler, admission, eviction_listeners, closed_because
    cdef readonly object large_share, file_ram_bytes, notes, collector
    cdef readonly Clock clock
    cdef readonly Sequence sequence
    cdef readonly RegionStore large
    cdef object _pace, _worker, _catalog, _timed_at, _departures_told
    cdef readonly Lock lock
    cdef Pending _pending
    cdef Bell _behind, _work_bell, _collector_is_behind
    cdef Py_ssize_t _unpaused_bytes

    cpdef require_open(self)
    cpdef put(self, Record record, Record head=*)
    cdef _journal_invalidation(self, uint32_t space, uint64_t key_hash, uint64_t version)
