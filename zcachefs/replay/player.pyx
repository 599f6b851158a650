# cython: cdivision=True
"""The look-aside client's inner loop, compiled so that a replay's time is mostly the cache's."""

from libc.stdint cimport int64_t
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from zcachefs.replay.values cimport Values

from hashlib import blake2b

from zcachefs.errors import Error
from zcachefs.replay.requests import DELETE, GET

cdef double START_SECONDS = 1.7e9


cdef inline double monotonic() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec + 1e-9 * now.tv_nsec


cdef class TraceClock:
    cdef double now, shift
    cdef bint started

    def __init__(self):
        self.now = START_SECONDS

    def __call__(self):
        return self.now

    cdef inline void reach(self, double time) noexcept:
        if not self.started:
            self.started, self.shift = True, START_SECONDS - time
        self.now = min(max(self.now, time + self.shift), 4.0e9)


cdef class Player:
    cdef object cache, root, counters
    cdef TraceClock clock
    cdef Values values
    cdef int64_t most_bytes, default_ttl_ms
    cdef public int64_t hit_bytes, missed_bytes, hit_reads, miss_reads, too_large
    cdef public double engine_seconds

    def __init__(self, cache, TraceClock clock):
        self.cache = cache
        self.root = cache.root
        self.counters = cache.engine.counters
        self.clock = clock
        self.values = Values()
        self.most_bytes = cache.max_value_bytes
        self.default_ttl_ms = cache.default_ttl_ms(cache.root)

    def play(self, list requests):
        cdef double time, ttl, started
        cdef int operation, get = GET, delete = DELETE
        cdef int64_t size, reads
        cdef bytes key
        read = self.cache.get
        for time, operation, key, size, ttl in requests:
            self.clock.reach(time)
            if len(key) > 255:
                key = key[:223] + blake2b(key, digest_size=32).digest()
            if operation == get:
                reads = self.counters.device_reads
                started = monotonic()
                record = read(self.root, key)
                self.engine_seconds += monotonic() - started
                reads = <int64_t>self.counters.device_reads - reads
                if record is not None:
                    self.hit(key, record.value, size, reads)
                    continue
                self.missed_bytes += size
                self.miss_reads += reads
                if size:
                    self.store(key, size, ttl)
            elif operation == delete:
                self.delete(key)
            else:
                self.store(key, size, ttl)

    cdef hit(self, bytes key, bytes value, int64_t size, int64_t reads):
        fault = self.values.fault(key, value)
        if fault is not None:
            raise Error(f"the cache answered key {key!r} with {fault}; please report this")
        self.hit_bytes += size or len(key) + len(value)
        self.hit_reads += reads

    cdef delete(self, bytes key):
        self.values.forget(key)
        cdef double started = monotonic()
        self.cache.unlink(self.root, key)
        self.engine_seconds += monotonic() - started

    cdef store(self, bytes key, int64_t size, double ttl):
        if size - len(key) > self.most_bytes:
            self.too_large += 1
            return self.delete(key)
        value = self.values.make(key, max(size - len(key), 0))
        cdef int64_t ttl_ms = <int64_t>min(1000 * ttl, 1e14) or self.default_ttl_ms
        cdef double started = monotonic()
        self.cache.set(self.root, key, value, ttl_ms and <int64_t>(1000 * self.clock.now) + ttl_ms)
        self.engine_seconds += monotonic() - started
