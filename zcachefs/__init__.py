"""A flash cache for zoned SSDs, ordinary SSDs and plain files.

The names listed in `__all__` and `DjangoCache` are the public interface; every submodule is
internal, except `zcachefs.policies.protocol` for those who write a policy.
"""

from zcachefs.api.cache import Cache
from zcachefs.api.directory import Directory
from zcachefs.errors import (
    ClosedError,
    DeviceError,
    Error,
    FormatError,
    InUseError,
    NoSpaceError,
    UsageError,
)

__version__ = "0.2.0"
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
    if name == "DjangoCache":  # Django is no dependency of ours.
        from zcachefs.api.django import DjangoCache

        return DjangoCache
    raise AttributeError(f"module 'zcachefs' has no attribute {name!r}")
