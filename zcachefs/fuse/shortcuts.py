"""What we do to pyfuse3's insides for speed. With one that is not known, we do without."""

import logging
from collections.abc import Callable
from contextlib import suppress

import pyfuse3
from pyfuse3 import FileInfo

from zcachefs.fuse import scheduling

log = logging.getLogger("zcachefs")

_KNOWN_SERIES = "3.5."
"""As in pyproject.toml."""


def install(most_background: int = 0) -> Callable[[int], FileInfo]:
    """Call once, before the session. Returns what makes the answer to an open for reading alone."""
    version = getattr(pyfuse3, "__version__", "")
    if not (version.startswith(_KNOWN_SERIES) and scheduling.install(most_background)):
        log.warning("pyfuse3 %s is not as expected, so the mount is slower", version)
        return FileInfo
    with suppress(ImportError):
        from zcachefs.fuse.unflushed import unflushed

        return unflushed
    return FileInfo
