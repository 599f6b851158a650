# Types for compiling engine.py, which lies on the path of every request.

from zcachefs.locks cimport Lock
from zcachefs.policies.records cimport Record
from zcachefs.policies.region.store cimport RegionStore
from zcachefs.policies.split cimport Split
from zcachefs.zstorage.sequence cimport Sequence


cdef class Engine:
    cdef readonly object policy, run, turn, counters, hasher, storage, journal, tree, stores
    cdef readonly Split keys
    cdef readonly object collector, admission, eviction_listeners, closed_because
    cdef readonly object large_share, file_ram_bytes, notes
    cdef readonly Sequence sequence
    cdef readonly RegionStore large
    cdef object _bell, _worker, _catalog, _timed_at, _checkpoint_tick, _barrier_sequence, _departures_told
    cdef readonly Lock lock
    cdef bint _behind

    cpdef require_open(self)
    cpdef put(self, Record record, Record head=*)
