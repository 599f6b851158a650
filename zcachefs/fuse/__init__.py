"""The mount: the cache's directories and keys as a FUSE file system.

Names are not in memory, so an inode is only a note of what the kernel has been told. When a file
is evicted, expires or is replaced through another front, its inode answers ESTALE, and the kernel
looks the name up afresh. That is why a new version never meets an old page cache.
"""
