AS_KNOWN: int
"""Whatever the kernel has, with no call to a network file system."""
AS_STAT: int
AFRESH: int
"""Such a file system must ask its server."""

def open_below(root: int, names: tuple[bytes, ...]) -> int:
    """With O_PATH, following no symlink. ESTALE if it, or a directory on the way, is not there."""

def close_path(fd: int) -> None:
    """One of O_PATH, which never waits."""

def statx(
    root: int, names: tuple[bytes, ...], how: int
) -> tuple[int, int, int, int, int, int, int, int, int, int, int, int]:
    """Of what `open_below` would find, but it is ENOENT if only the last name is missing.

    The mode, owner, group, links, rdev and size; the mtime, ctime, atime and time of birth (or 0),
    in ns that fit 64 bits; the inode number and the device.
    """

def renameat2(fd: int, name: bytes, to_fd: int, to_name: bytes, flags: int) -> None: ...
def syncfs(fd: int) -> None: ...
