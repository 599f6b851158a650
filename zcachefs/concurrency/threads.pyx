"""The cache's own threads, on which no signal handler runs.

Handing a job over and waiting for it runs no Python, so a signal that comes meanwhile is handled
when the job is done, and never finds the cache half changed.
"""

from cpython.pythread cimport PyThread_start_new_thread
from cpython.ref cimport Py_DECREF, Py_INCREF
from posix.unistd cimport getpid

from zcachefs.concurrency.blocking cimport BAN_PYTHON, ban
from zcachefs.concurrency.locks cimport Bell

from sys import is_finalizing

from zcachefs.concurrency.blocking import WouldBlock

cdef extern from *:
    """static __thread int zcachefs_is_ours;"""
    bint is_ours "zcachefs_is_ours"

cdef enum:
    MOST_IDLE = 16


def on_our_thread():
    return is_ours


cdef class Job:
    cdef Bell done
    cdef object function, arguments, value, error

    cdef void run(self) noexcept:
        try:
            self.value = self.function(*self.arguments)
        except BaseException as error:
            self.error = error
        self.function = self.arguments = None

    def wait(self, double seconds):
        if self.done.wait(seconds):
            self.done.ring()  # For whoever waits next.

    def result(self):
        self.wait(-1)
        if self.error is not None:
            raise self.error
        return self.value


cdef class Runner:
    cdef Threads threads
    cdef Bell called
    cdef Job job


cdef void serve(void* reference) noexcept with gil:
    global is_ours
    cdef Runner runner = <Runner>reference
    cdef Threads threads = runner.threads
    cdef bint stays = True
    Py_DECREF(runner)
    is_ours = True
    while stays and runner.called.wait() and runner.job is not None:
        runner.job.run()
        if stays := not threads.closed and len(threads.idle) < MOST_IDLE:
            threads.idle.append(runner)
        runner.job.done.ring()
        runner.job = None


cdef class Threads:
    cdef list idle
    cdef long pid
    cdef bint closed

    def __init__(self):
        self.idle, self.pid = [], getpid()

    def start(self, function, *arguments):
        cdef Job job = Job()
        cdef Runner runner
        job.done, job.function, job.arguments = Bell(), function, arguments
        if self.idle and self.pid == getpid():  # A forked child has none of them.
            runner = self.idle.pop()
        else:
            runner = Runner()
            runner.threads, runner.called = self, Bell()
            Py_INCREF(runner)
            if PyThread_start_new_thread(serve, <void*>runner) == -1:
                Py_DECREF(runner)
                raise RuntimeError("cannot start a thread")
        runner.job = job
        runner.called.ring()
        return job

    def run(self, function, *arguments):
        if is_finalizing():  # No other thread runs any more.
            return function(*arguments)
        return self.start(function, *arguments).result()

    def call(self, function, *arguments):
        cdef int before = ban(BAN_PYTHON)
        try:
            return function(*arguments)
        except WouldBlock:
            pass
        finally:
            ban(before)
        return self.run(function, *arguments)

    def close(self):
        self.closed = True
        while self.idle:
            (<Runner>self.idle.pop()).called.ring()


def one_off():
    threads = Threads()
    threads.close()
    return threads
