"""A read queue for where there is no io_uring: threads that call pread, and never take the GIL."""

from libc cimport errno
from libc.stdint cimport uint64_t
from posix.unistd cimport close, getpid, pread

from zcachefs.syscalls.read_queue cimport Read, ReadQueue, Reads, pop, push

import os

cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_t:
        pass
    ctypedef struct pthread_mutex_t:
        pass
    ctypedef struct pthread_cond_t:
        pass
    int pthread_create(pthread_t*, void* attributes, void* (*)(void*) noexcept nogil, void*)
    int pthread_join(pthread_t, void**)
    int pthread_mutex_init(pthread_mutex_t*, void* attributes)
    int pthread_mutex_lock(pthread_mutex_t*)
    int pthread_mutex_unlock(pthread_mutex_t*)
    int pthread_cond_init(pthread_cond_t*, void* attributes)
    int pthread_cond_wait(pthread_cond_t*, pthread_mutex_t*)
    int pthread_cond_signal(pthread_cond_t*)
    int pthread_cond_broadcast(pthread_cond_t*)

cdef extern from "<sys/eventfd.h>" nogil:
    int eventfd_read(int fd, uint64_t* count)
    int eventfd_write(int fd, uint64_t count)

cdef enum:
    MOST_THREADS = 16

cdef struct Shared:
    pthread_mutex_t mutex  # Guards all of this.
    pthread_cond_t has_wanted, has_done
    Reads wanted, done
    int event_fd  # Set just while `done` has something.
    bint is_closing


cdef void perform_next(Shared* shared) noexcept nogil:
    """Lets go of the mutex meanwhile."""
    cdef Read* read = pop(&shared.wanted)
    pthread_mutex_unlock(&shared.mutex)
    read.result = pread(read.fd, read.memory, read.length, read.position)
    if read.result < 0:
        read.result = -errno.errno
    pthread_mutex_lock(&shared.mutex)
    if shared.done.first == NULL:
        eventfd_write(shared.event_fd, 1)
        pthread_cond_signal(&shared.has_done)
    push(&shared.done, read)


cdef void* serve(void* argument) noexcept nogil:
    cdef Shared* shared = <Shared*>argument
    pthread_mutex_lock(&shared.mutex)
    while not shared.is_closing:
        if shared.wanted.first == NULL:
            pthread_cond_wait(&shared.has_wanted, &shared.mutex)
        else:
            perform_next(shared)
    pthread_mutex_unlock(&shared.mutex)
    return NULL


cdef class ReadThreads(ReadQueue):
    KIND = "threads"

    cdef Shared shared
    cdef Reads taken
    cdef pthread_t threads[MOST_THREADS]
    cdef int thread_count, in_flight
    cdef long pid

    def __init__(self):
        self.fd = self.shared.event_fd = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        self.pid = getpid()
        pthread_mutex_init(&self.shared.mutex, NULL)
        pthread_cond_init(&self.shared.has_wanted, NULL)
        pthread_cond_init(&self.shared.has_done, NULL)

    def __dealloc__(self):
        if self.pid == getpid():  # A forked child has none of the threads.
            pthread_mutex_lock(&self.shared.mutex)
            self.shared.is_closing = True
            pthread_cond_broadcast(&self.shared.has_wanted)
            pthread_mutex_unlock(&self.shared.mutex)
            for number in range(self.thread_count):
                pthread_join(self.threads[number], NULL)
        if self.pid:
            close(self.fd)

    cdef int submit(self, bint wait) except -1:
        cdef Shared* shared = &self.shared
        cdef Read* read
        with nogil:
            pthread_mutex_lock(&shared.mutex)
            while (read := pop(&self.unsent)) != NULL:
                push(&shared.wanted, read)
                pthread_cond_signal(&shared.has_wanted)
                self.in_flight += 1
            while self.thread_count < min(self.in_flight, <int>MOST_THREADS):
                if pthread_create(&self.threads[self.thread_count], NULL, serve, shared):
                    break
                self.thread_count += 1
            while not self.thread_count and shared.wanted.first != NULL:  # None can be started.
                perform_next(shared)
            while wait and shared.done.first == NULL and self.taken.first == NULL:
                pthread_cond_wait(&shared.has_done, &shared.mutex)
            pthread_mutex_unlock(&shared.mutex)
        return 0

    cdef Read* take(self) noexcept:
        cdef uint64_t count
        if self.taken.first == NULL:
            pthread_mutex_lock(&self.shared.mutex)
            if self.shared.done.first != NULL:
                eventfd_read(self.fd, &count)
                self.taken, self.shared.done.first = self.shared.done, NULL
            pthread_mutex_unlock(&self.shared.mutex)
        self.in_flight -= self.taken.first != NULL
        return pop(&self.taken)
