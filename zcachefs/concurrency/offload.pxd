# Types for compiling offload.py, which lies on the path of every request.

cimport cython

from zcachefs.concurrency.fibers cimport Scheduler, scheduler
from zcachefs.concurrency.lingering cimport begin_slice, linger


@cython.locals(fibers=Scheduler)
cpdef Scheduler loop_fibers()
