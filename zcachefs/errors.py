"""The errors that zcachefs raises on purpose. Each message is one line fit to show a user."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

_MISTAKES = {
    *(None, errno.EACCES, errno.EPERM, errno.EEXIST, errno.EINVAL),
    *(errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP),
}
"""The errnos that trying again does not cure."""


class Error(Exception):
    """The base of them all."""


class UsageError(Error, ValueError):
    """An argument or option is wrong. Nothing was changed."""


class NotANumberError(UsageError):
    """A counter's value is something else."""

    def __init__(self, message: str = "the value is no decimal number below 2**64") -> None:
        super().__init__(message)


class FormatError(Error):
    """The device holds something that this version cannot open. Nothing was changed."""


class InUseError(Error):
    """Another process, or another `Cache` in this one, owns the device."""


class ClosedError(Error, ValueError):
    """The cache was used after `close()`, or in a child of the process that opened it."""


class DeviceError(Error, OSError):
    """The device refused or failed a request; `errno` says how."""

    def __init__(self, message: str, code: int | None = errno.EIO) -> None:
        super().__init__(message)
        self.errno = code or errno.EIO


class AccessError(DeviceError):
    """A mode or `--read-only` forbids the change. Nothing was changed."""


class NoSpaceError(DeviceError):
    """Eviction cannot make room: open files pin the cache, or an image's file system is full."""

    def __init__(self, message: str) -> None:
        super().__init__(message, errno.ENOSPC)


class DiskFullError(NoSpaceError):
    """The file system under an image has no room."""


class TooLargeError(NoSpaceError, UsageError):
    """A value is above the cache's limit."""


class DamageError(Error):
    """Bytes read from the device do not decode. Handled inside: users see a miss."""


def as_plain_data(error: Error) -> tuple[str, str, int | None]:
    """For another process, which calls `from_plain_data`."""
    return str(error), type(error).__name__, getattr(error, "errno", None)


def from_plain_data(message: str, name: str = "Error", code: int | None = None) -> Error:
    kind = globals().get(name)
    error = kind(message) if isinstance(kind, type) and issubclass(kind, Error) else Error(message)
    if isinstance(error, DeviceError):
        error.errno = code
    return error


def posix_error(code: int) -> OSError:
    """For a mistake that POSIX has a name for, such as EEXIST."""
    return OSError(code, os.strerror(code))


def device_error(what: str, cause: OSError) -> DeviceError:
    """Wrap an operating system error; `what` reads like "cannot write to cache.img"."""
    if cause.errno in (errno.ENOSPC, errno.EDQUOT):
        return DiskFullError(f"{what}: its file system is full; free some space and try again")
    return DeviceError(f"{what}: {cause.strerror or cause}", cause.errno)


def start_error(what: str, cause: OSError) -> Error:
    """A `UsageError` only if waiting cannot help, since systemd does not retry one."""
    kind = UsageError if cause.errno in _MISTAKES else Error
    return kind(f"{what}: {cause.strerror or cause}")


@contextmanager
def failing_as(what: str) -> Iterator[None]:
    """Turns an `OSError` into its `device_error`."""
    try:
        yield
    except DeviceError:
        raise
    except OSError as error:
        raise device_error(what, error) from error
