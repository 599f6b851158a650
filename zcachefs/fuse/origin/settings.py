"""How a mount is to treat its origin, and what programs may ask it."""

from typing import NamedTuple

CACHED_XATTR = b"user.zcachefs.cached"
"""The bytes of a file that are on flash."""
CAPACITY_XATTR = b"user.zcachefs.capacity"
"""The bytes that the cache can hold."""


class Settings(NamedTuple):
    revalidate_seconds: float = 0
    read_only: bool = False
    discard_cached: bool = False
