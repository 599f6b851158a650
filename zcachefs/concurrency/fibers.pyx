"""Fibers: calls that stand still at a read of the device, and go on from there when it is done.

A lookup is plain code, whatever its policy, and may read any number of times. On a fiber, a read
joins the thread's queue and another fiber runs. When none can, the queue goes to the kernel in one
call. A fiber's stack is a greenlet's; fibers of one thread give way to each other only at a read,
so to the cache they are just more threads.

All of this is compiled, so a signal's handler can raise only within a fiber, whose error that is.
"""

from cpython.pystate cimport PyThreadState_GetDict
from cpython.ref cimport Py_DECREF, Py_INCREF

from zcachefs.concurrency.blocking cimport BAN_SUSPENDING, BAN_WAITING, ban, banned, current_fiber, enter
from zcachefs.syscalls.read_queue cimport push

from collections import deque

from greenlet import getcurrent, greenlet

from zcachefs.concurrency.blocking import WouldBlock
from zcachefs.syscalls import read_queues

cdef enum:
    MOST_IDLE_GREENLETS = 128
    CROWDED = 256  # With so many fibers, a `gather` gets no more.
    MOST_SENT_AHEAD = 1024
    BATCH_READS = 16  # So many go to the device at once, which works while we find the next.


def serve():
    """A greenlet's life. While it is idle it refers to no scheduler, which can so be freed."""
    cdef Fiber fiber
    while True:
        fiber = <Fiber>current_fiber()
        try:
            fiber.value = fiber.function(*fiber.arguments)
        except BaseException as error:
            fiber.error = error
        fiber.function = fiber.arguments = None
        fiber.is_done = True
        switch_to_hub, fiber = fiber.scheduler.switch_to_hub, None
        switch_to_hub()


cdef class Request:
    pass


cdef class Fiber:
    cdef int suspend(self, bint widens) except -1:
        if widens and self.gathering is not None:
            self.gathering.widen(self.scheduler)
        self.scheduler.switch_to_hub()
        return 0

    cpdef result(self):
        if not self.is_done:
            self.waiters = [*(self.waiters or ()), <Fiber>current_fiber()]
            (<Fiber>current_fiber()).suspend(True)
        if self.error is None:
            return self.value
        try:
            raise self.error
        finally:
            self.error = None  # Its traceback may lead back here.


cdef class Gathering:
    """Fibers take the items in turn. Another joins in whenever one has to wait."""

    cdef int widen(self, Scheduler scheduler) except -1:
        if self.next < len(self.items) and self.fiber_count < self.most_fibers:
            if scheduler.fiber_count < CROWDED and not self.has_recruit:
                self.has_recruit = True
                self.fiber_count += 1
                scheduler.add(self.join_in, (), banned())
        return 0

    def join_in(self):
        self.has_recruit = False
        self.work()

    cdef work(self):
        cdef Fiber fiber = <Fiber>current_fiber()
        cdef Py_ssize_t at
        outer, fiber.gathering = fiber.gathering, self
        try:
            while (at := self.next) < len(self.items):
                self.next += 1
                if self.send_ahead is not None and at % self.most_fibers == 0:
                    self.send_ahead(self.items[at : at + self.most_fibers])
                self.results[at] = self.function(self.items[at])
        except BaseException as error:
            self.next = len(self.items)
            if self.error is None or isinstance(self.error, WouldBlock):
                self.error = error
        fiber.gathering = outer
        self.fiber_count -= 1
        if not self.fiber_count and self.waiter is not None:
            fiber.scheduler.woken.append(self.waiter)


cdef class Scheduler:
    def __init__(self):
        self.new, self.woken, self.idle_greenlets, self.requests_fd = deque(), deque(), [], -1
        self.sent_ahead = {}

    @property
    def fd(self):
        return self.queue.fd

    def attach(self, on_first_read):
        self.is_attached, self.on_first_read = True, on_first_read

    def detach(self):
        while self.fiber_count or self.read_count:
            self.advance(True)
        self.is_attached, self.on_first_read, self.queue = False, None, None

    cdef Fiber add(self, function, tuple arguments, int ban):
        cdef Fiber fiber = Fiber.__new__(Fiber)
        fiber.scheduler, fiber.function, fiber.arguments, fiber.ban = self, function, arguments, ban
        self.new.append(fiber)
        self.fiber_count += 1
        return fiber

    cpdef Fiber start(self, function, tuple arguments):
        cdef Fiber fiber = self.add(function, arguments, BAN_WAITING)
        self.run_ready()
        return fiber

    cpdef bint advance(self, bint wait=False) except -1:
        cdef bint has_ended = self.run_ready()
        while self.read_count and self.exchange(wait and not has_ended):
            has_ended, wait = has_ended | self.run_ready(), False
        return has_ended

    cdef bint exchange(self, bint wait) except -1:
        """True if a read has come. Its fiber goes before any new one, so few are ever made."""
        cdef Py_ssize_t before = self.read_count
        cdef Read* done
        cdef Request request
        if wait or self.queue.unsent.first != NULL:
            self.queue.submit(wait)
        self.unsent_count = 0
        while (done := self.queue.take()) != NULL:
            self.read_count -= 1
            request = <Request>done.owner
            Py_DECREF(request)
            request.is_done = True
            if request.waiter is not None:
                self.woken.append(request.waiter)
                request.waiter = None
        return self.read_count < before

    cdef bint run_ready(self) except -1:
        cdef bint has_ended = False
        if (self.woken or self.new) and (hub := getcurrent()) is not self.hub:
            self.hub, self.switch_to_hub = hub, hub.switch
        while self.woken or self.new:
            has_ended |= self.resume((self.woken or self.new).popleft())
        return has_ended

    cdef bint resume(self, Fiber fiber) except -1:
        """True if it ends, and somebody was waiting to be told."""
        if fiber.switch is None:
            fiber.switch = self.idle_greenlets.pop() if self.idle_greenlets else greenlet(serve).switch
        cdef int before = ban(fiber.ban)
        enter(<void*>fiber)
        try:
            fiber.switch()
        finally:
            enter(NULL)
            fiber.ban = ban(before)
        if not fiber.is_done:
            return False
        self.fiber_count -= 1
        if self.sent_ahead and (not self.fiber_count or len(self.sent_ahead) > MOST_SENT_AHEAD):
            self.sent_ahead.clear()
        if len(self.idle_greenlets) < MOST_IDLE_GREENLETS:
            self.idle_greenlets.append(fiber.switch)
        fiber.switch = None
        if fiber.waiters is not None:
            self.woken.extend(fiber.waiters)
        on_done, fiber.on_done = fiber.on_done, None
        if on_done is not None:
            on_done(fiber)
        return on_done is not None

    cdef finish(self, Fiber fiber):
        """For a thread that has nothing else to do."""
        self.run_ready()
        while not fiber.is_done:
            self.advance(True)
        if self.queue is not None and not (self.is_attached or self.fiber_count):
            while self.read_count:  # Sent ahead, and then not wanted.
                self.advance(True)
            queue, self.queue = self.queue, None
            read_queues.give_back(queue)
        return fiber.result()


cpdef Scheduler scheduler():
    cdef dict of_thread = <dict>PyThreadState_GetDict()
    if (found := of_thread.get(Scheduler)) is None:
        found = of_thread[Scheduler] = Scheduler()
    return found


cpdef list gather(function, list items, Py_ssize_t most_fibers=128, send_ahead=None):
    cdef Scheduler own
    if len(items) < 2:
        return [function(item) for item in items]
    if current_fiber() == NULL:
        own = scheduler()
        return own.finish(own.add(gather_on_fiber, (function, items, most_fibers, send_ahead), banned()))
    return gather_on_fiber(function, items, most_fibers, send_ahead)


def gather_on_fiber(function, list items, Py_ssize_t most_fibers, send_ahead):
    cdef Gathering gathering = Gathering.__new__(Gathering)
    gathering.function, gathering.items, gathering.results = function, items, [None] * len(items)
    gathering.fiber_count, gathering.most_fibers, gathering.send_ahead = 1, most_fibers, send_ahead
    gathering.work()
    if gathering.fiber_count:
        gathering.waiter = <Fiber>current_fiber()
        gathering.waiter.suspend(True)
    if gathering.error is None:
        return gathering.results
    try:
        raise gathering.error
    finally:
        gathering.error = None


def is_on_a_loop():
    return current_fiber() != NULL and banned() == BAN_WAITING


def spawn(function, *arguments):
    return (<Fiber>current_fiber()).scheduler.add(function, arguments, BAN_WAITING)


cdef bint can_suspend() except -1:
    if current_fiber() == NULL or banned() & BAN_SUSPENDING:
        return False
    cdef Scheduler own = (<Fiber>current_fiber()).scheduler
    if own.queue is None:
        own.queue = read_queues.borrow()
        if own.queue is not None and own.is_attached:
            own.on_first_read()
    return own.queue is not None


cdef int send(Request request) except -1:
    cdef Scheduler own = (<Fiber>current_fiber()).scheduler
    request.is_done, request.read.owner = False, <void*>request
    Py_INCREF(request)  # The queue's, so that the kernel never writes to memory that was freed.
    push(&own.queue.unsent, &request.read)
    own.read_count += 1
    own.unsent_count += 1
    if own.unsent_count >= BATCH_READS:
        own.exchange(False)
    return 0


cdef int wait_for(Request request, bint widens) except -1:
    if not request.is_done:
        request.waiter = <Fiber>current_fiber()
        request.waiter.suspend(widens)
    return 0


cdef dict sent_ahead():
    if current_fiber() == NULL or banned() & BAN_SUSPENDING:
        return None
    return (<Fiber>current_fiber()).scheduler.sent_ahead
