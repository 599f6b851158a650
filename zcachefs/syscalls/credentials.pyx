"""Whom the calling thread is to file systems. The C library would change every thread."""

from cpython.array cimport array
from libc.errno cimport EPERM

from array import array as new_array
from os import strerror

cdef extern from *:
    """
    #include <sched.h>
    #include <sys/fsuid.h>
    #include <sys/stat.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    #ifdef SYS_setgroups32
    #define set_own_groups(count, groups) syscall(SYS_setgroups32, count, groups)
    #else
    #define set_own_groups(count, groups) syscall(SYS_setgroups, count, groups)
    #endif
    static __thread int zcachefs_has_no_umask;
    """
    bint has_no_umask "zcachefs_has_no_umask"
    enum: CLONE_FS
    int unshare(int flags)
    unsigned umask(unsigned mask)
    unsigned setfsuid(unsigned uid)
    unsigned setfsgid(unsigned gid)
    long set_own_groups(size_t count, const unsigned* groups)


def become(unsigned uid, unsigned gid, groups):
    cdef array packed = new_array("I", groups)
    cdef bint has_failed = set_own_groups(len(packed), packed.data.as_uints)
    setfsgid(gid)
    setfsuid(uid)
    if has_failed or setfsgid(gid) != gid or setfsuid(uid) != uid:  # They return the old ones.
        raise PermissionError(EPERM, strerror(EPERM))


def drop_umask():
    global has_no_umask
    if not has_no_umask and unshare(CLONE_FS) == 0:
        umask(0)
        has_no_umask = True
