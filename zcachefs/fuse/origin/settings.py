"""How a mount is to treat its origin, and what programs may ask it."""

from typing import NamedTuple

CACHED_XATTR = b"user.zcachefs.cached"
"""The bytes of a file that are on flash."""
CAPACITY_XATTR = b"user.zcachefs.capacity"
"""The bytes that the cache can hold."""
DEPARTURES_XATTR = b"user.zcachefs.departures"
"""A number that grows whenever the cache evicts."""
OWN_XATTRS = CACHED_XATTR, CAPACITY_XATTR, DEPARTURES_XATTR


class Settings(NamedTuple):
    revalidate_seconds: float = 0
    read_only: bool = False
    discard_cached: bool = False
