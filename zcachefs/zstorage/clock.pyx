"""The time by which values expire. It never goes back, so what has expired stays so.

It is the wall clock plus a lead. It follows a step forward, since that can only cost misses. At a
step back the lead grows, and it goes on at the same pace. Where the system's clock is in use, the
time since boot shows such a step even if nobody was looking, and across a restart.

Nothing shows how long a reboot took. So if the wall clock is behind afterwards, any value may have
expired meanwhile: all that were written before it are *undated*, and count as expired if they can.
"""

from libc.string cimport memcpy
from posix.time cimport clock_gettime, timespec

import os
import time

from zcachefs.errors import DamageError

cdef extern from "<time.h>":
    enum: CLOCK_BOOTTIME

cdef double LEAST_STEP_SECONDS = 0.1
cdef double NEVER = -1e18
cdef double LATEST = 1e15


cdef double since_boot() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_BOOTTIME, &now)
    return now.tv_sec + now.tv_nsec * 1e-9


cdef bytes this_boot():
    try:
        with open("/proc/sys/kernel/random/boot_id", "rb") as file:
            return file.read()
    except OSError:
        return b"?"


cdef class Clock:
    def __init__(self, wall):
        self.wall = wall or time.time
        self.boot_id = b"" if wall else this_boot()
        self.boot_lead = self.told_boot_lead = NEVER

    def __call__(self):
        return self.now()

    cpdef double now(self) except? -1:
        cdef double now = self.wall(), boot = since_boot() if self.boot_id else NEVER
        cdef double least = max(self.last, boot + self.boot_lead)
        cdef bint stepped = False
        now += self.wall_lead
        if now < least - LEAST_STEP_SECONDS * (boot != NEVER):
            now = self.wall()  # Again, since this thread may have been held up between the two.
            if stepped := now + self.wall_lead < least - LEAST_STEP_SECONDS * (boot != NEVER):
                self.wall_lead = least - now
            now = least
        self.last = now = max(now, least, self.last)
        if boot != NEVER and now > boot + self.boot_lead:
            self.boot_lead = now - boot
            stepped |= self.boot_lead > self.told_boot_lead + LEAST_STEP_SECONDS
        if stepped:
            self.told_boot_lead = self.boot_lead
            if self.on_step is not None:
                self.on_step(self.state())
        return now

    cpdef uint64_t now_ms(self) except? 0:
        return <uint64_t>(self.now() * 1000)

    cpdef bint has_expired(self, uint64_t expires_ms, uint64_t version) except -1:
        return expires_ms != 0 and (version < self.undated_version or expires_ms <= self.now_ms())

    @property
    def has_lost_count(self):
        is_behind = self.wall() + self.wall_lead < self.last - LEAST_STEP_SECONDS
        return is_behind and bool(self.boot_id) and not self.is_same_boot

    def steady(self):
        return since_boot() if self.boot_id else self.now()

    cpdef bytes state(self):
        cdef double[3] numbers = [self.last, self.wall_lead, self.boot_lead]
        return (<char*>numbers)[:sizeof(numbers)] + self.boot_id

    def restore(self, bytes state not None):
        cdef double[3] numbers
        if len(state) < <Py_ssize_t>sizeof(numbers):
            raise DamageError("the clock's state does not decode")
        memcpy(numbers, <const char*>state, sizeof(numbers))
        if not (0 <= numbers[0] < LATEST and 0 <= numbers[1] < LATEST and numbers[2] < LATEST):
            raise DamageError("the clock's state is not possible")
        self.last, self.wall_lead = numbers[0], numbers[1]
        self.is_same_boot = len(self.boot_id) > 1 and state[sizeof(numbers):] == self.boot_id
        if self.boot_id and os.path.exists("/run/systemd/container"):
            # LXC and systemd-nspawn make up a boot id at each start, but share the time since boot.
            self.is_same_boot |= abs(self.wall() + self.wall_lead - since_boot() - numbers[2]) < 1
        self.boot_lead = self.told_boot_lead = numbers[2] if self.is_same_boot else NEVER
