"""A flash cache for zoned SSDs, ordinary SSDs and plain files.

The names listed in `__all__` are the public interface; every submodule is internal, except
`zcachefs.policies.protocol` for those who write a policy.
"""

from typing import TYPE_CHECKING

from zcachefs.errors import (
    ClosedError,
    DeviceError,
    Error,
    FormatError,
    InUseError,
    NoSpaceError,
    UsageError,
)

if TYPE_CHECKING:
    from zcachefs.cache.api import Cache, Directory

__version__ = "0.1.0"
__all__ = [
    "Cache",
    "ClosedError",
    "DeviceError",
    "Directory",
    "Error",
    "FormatError",
    "InUseError",
    "NoSpaceError",
    "UsageError",
]


def __getattr__(name: str) -> object:
    # The engine loads on first use, so that commands that do not need it start at once.
    if name in ("Cache", "Directory"):
        from zcachefs.cache import api

        return getattr(api, name)
    raise AttributeError(f"module 'zcachefs' has no attribute {name!r}")
