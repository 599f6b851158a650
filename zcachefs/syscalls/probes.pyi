def is_readable(fd: int) -> bool:
    """Return whether there is something to read, or the check fails. False for a negative `fd`."""

def has_ctime(path: bytes, inode: int, ctime_ns: int) -> bool:
    """Return whether the path names that inode, with that ctime.

    It keeps the interpreter's lock, so it is only for a file system that never waits.
    """
