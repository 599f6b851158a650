# cython: cdivision=True
"""The look-aside client's inner loop, compiled so that a replay's time is mostly the cache's."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from zcachefs.replay.values cimport Values

from hashlib import blake2b

from zcachefs.errors import Error
from zcachefs.replay.ranges import SECTOR_BYTES, blocks_of
from zcachefs.replay.requests import DELETE, GET, SET

cdef double START_SECONDS = 1.7e9


cdef inline double monotonic() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec + 1e-9 * now.tv_nsec


cdef inline bytes shortened(bytes key):
    return key if len(key) <= 255 else key[:223] + blake2b(key, digest_size=32).digest()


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
    cdef object cache, get, root, counters
    cdef TraceClock clock
    cdef Values values
    cdef int64_t most_bytes, default_ttl_ms
    cdef int64_t reads
    cdef public int64_t hits, misses, hit_bytes, missed_bytes, hit_reads, miss_reads, too_large
    cdef public double engine_seconds

    def __init__(self, cache, TraceClock clock):
        self.cache, self.get = cache, cache.get
        self.root = cache.root
        self.counters = cache.engine.counters
        self.clock = clock
        self.values = Values()
        self.most_bytes = cache.max_value_bytes
        self.default_ttl_ms = cache.default_ttl_ms(cache.root)

    def play(self, list requests):
        cdef double time, ttl
        cdef int operation, get = GET, put = SET, delete = DELETE
        cdef int64_t size
        cdef bytes key, value
        for time, operation, key, size, ttl in requests:
            self.clock.reach(time)
            key = shortened(key)
            if operation == put:
                self.store(key, size - len(key), ttl, b"")
            elif operation == delete:
                self.delete(key)
            elif (value := self.read(key)) is not None:
                self.check(key, value)
                self.hit_bytes += len(key) + len(value) if operation == get and not size else size
                self.count(True)
            else:
                self.missed_bytes += size
                self.count(False)
                if size and operation == get:
                    self.store(key, size - len(key), ttl, b"")

    cdef bytes read(self, bytes key):
        cdef int64_t reads = self.counters.device_reads
        cdef double started = monotonic()
        record = self.get(self.root, key)
        self.engine_seconds += monotonic() - started
        self.reads += <int64_t>self.counters.device_reads - reads
        return None if record is None else record.value

    cdef check(self, bytes key, bytes value):
        fault = self.values.fault(key, value)
        if fault is not None:
            raise Error(f"the cache answered key {key!r} with {fault}; please report this")

    cdef void count(self, bint is_hit) noexcept:
        """Count a request, with the device's reads since the last one."""
        if is_hit:
            self.hits += 1
            self.hit_reads += self.reads
        else:
            self.misses += 1
            self.miss_reads += self.reads
        self.reads = 0

    cdef delete(self, bytes key):
        self.values.forget(key)
        cdef double started = monotonic()
        self.cache.unlink(self.root, key)
        self.engine_seconds += monotonic() - started

    cdef store(self, bytes key, int64_t value_bytes, double ttl, bytes trailer):
        if value_bytes + len(trailer) > self.most_bytes:
            self.too_large += 1
            return self.delete(key)
        value = self.values.make(key, max(value_bytes, 0))
        if trailer:
            value += trailer
        cdef int64_t ttl_ms = <int64_t>min(1000 * ttl, 1e14) or self.default_ttl_ms
        cdef double started = monotonic()
        self.cache.set(self.root, key, value, ttl_ms and <int64_t>(1000 * self.clock.now) + ttl_ms)
        self.engine_seconds += monotonic() - started


cdef class BlockPlayer(Player):
    """Plays requests for ranges, and keeps each block of an object as a value of its own.

    A read that misses fetches its whole block. A write fetches nothing, so one that covers part of
    an absent block leaves a block with holes. Such a value has a trailer after the block's bytes:
    a bit for each sector that it holds. So the player itself need remember nothing.
    """

    cdef int64_t block_bytes

    def __init__(self, cache, TraceClock clock, block_bytes):
        super().__init__(cache, clock)
        self.block_bytes = block_bytes

    def play(self, list requests):
        cdef double time, ttl
        cdef int operation, get = GET, put = SET, delete = DELETE
        cdef int64_t size, start, end
        cdef bytes key
        cdef bint is_hit
        for time, operation, name, whole, ttl, first, last in requests:
            self.clock.reach(time)
            is_hit = True
            for key, size, start, end in blocks_of(name, whole, first, last, self.block_bytes):
                PyErr_CheckSignals()
                key = shortened(key)
                if operation == put:
                    self.write(key, size, start, end, ttl)
                elif operation == delete:
                    self.delete(key)
                elif self.holds(key, start, end):
                    self.hit_bytes += end - start
                else:
                    is_hit = False
                    self.missed_bytes += end - start
                    if operation == get:
                        self.store(key, size, ttl, b"")
            if operation != put and operation != delete:
                self.count(is_hit)

    cdef bint holds(self, bytes key, int64_t start, int64_t end) except -1:
        cdef bytes value = self.read(key)
        if value is None:
            return False
        self.check(key, value[:self.block_bytes])
        if len(value) <= self.block_bytes:
            return end <= len(value)
        return not sectors(start, end) & ~int.from_bytes(value[self.block_bytes:], "little")

    cdef write(self, bytes key, int64_t size, int64_t start, int64_t end, double ttl):
        cdef bytes trailer = b""
        if end - start < size:
            held, every = sectors(start, end), sectors(0, size)
            record = self.cache.peek(self.root, key, self.most_bytes)
            if record is not None:
                held |= int.from_bytes(record.value[size:], "little") or every
            if held != every:
                trailer = held.to_bytes(every.bit_length() // 8 + 1, "little")
        self.store(key, size, ttl, trailer)


cdef sectors(start, end):
    """Make an integer with a bit for each sector that a range touches."""
    return (1 << -(-end // SECTOR_BYTES)) - (1 << start // SECTOR_BYTES)
