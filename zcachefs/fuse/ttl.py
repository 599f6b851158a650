"""The extended attribute that is a TTL in seconds: a file's own, or a directory's default."""

import errno
import math

from pyfuse3 import FUSEError

from zcachefs.errors import UsageError
from zcachefs.limits import MAX_TTL_MS
from zcachefs.text.units import parse_duration

NAME = b"user.zcachefs.ttl"


def parse_ms(value: bytes) -> int:
    """0 means none."""
    try:
        seconds = parse_duration(value.rstrip(b"\0").decode(errors="replace"))
    except UsageError:
        raise FUSEError(errno.EINVAL) from None
    return math.ceil(min(seconds * 1000, MAX_TTL_MS))


def show(ttl_ms: int) -> bytes:
    return f"{ttl_ms / 1000:.3f}".rstrip("0").rstrip(".").encode()
