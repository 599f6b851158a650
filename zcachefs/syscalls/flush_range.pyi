def flush_first(fd: int, size_bytes: int) -> None:
    """Make the file's first bytes durable, or all of it if so many cannot be mapped.

    The descriptor must be open for writing, or the kernel does nothing.
    """
