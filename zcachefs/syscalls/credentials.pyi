from collections.abc import Iterable

def become(uid: int, gid: int, groups: Iterable[int]) -> None:
    """Needs CAP_SETUID and CAP_SETGID."""

def drop_umask() -> None:
    """For this thread, and for good. Where seccomp forbids that, the process's umask stays."""
