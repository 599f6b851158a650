AS_KNOWN: int
"""Whatever the kernel has, with no call to a network file system."""
AS_STAT: int
AFRESH: int
"""Such a file system must ask its server."""

def statx(
    fd: int, name: bytes, how: int
) -> tuple[int, int, int, int, int, int, int, int, int, int, int, int]:
    """Of a name in that directory, or with an empty one of `fd` itself. It follows no symlink.

    The mode, owner, group, links, rdev and size; the mtime, ctime, atime and time of birth (or 0),
    in ns that fit 64 bits; the inode number and the device.
    """

def renameat2(fd: int, name: bytes, to_fd: int, to_name: bytes, flags: int) -> None: ...
def syncfs(fd: int) -> None: ...
