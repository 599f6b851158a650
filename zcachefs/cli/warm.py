"""Fetch files and trees of a mount with --origin ahead of their use.

What is cached already is skipped. Symlinks inside a tree are cached, not followed.
"""

import errno
import logging
import os
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from zcachefs.cli.warming import Warming
from zcachefs.errors import Error, UsageError
from zcachefs.fuse.origin.settings import CAPACITY_XATTR, DEPARTURES_XATTR
from zcachefs.service.mountpoints import real_path
from zcachefs.text.units import format_count, format_size

log = logging.getLogger("zcachefs")

EXAMPLE = "zcachefs warm /mnt/fast/images --jobs 32"

_MOST_JOBS = 256
_MOST_RETRIES = 4
_USABLE_SHARE = 0.9
"""Of the capacity. The rest is kept empty for the collector, or goes to headers."""
_SETTLING_SECONDS = 2.1
"""A file that has only just been written is not kept."""


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", metavar="PATH", help="a file or directory of the mount")
    parser.add_argument("--jobs", type=int, default=16, metavar="N", help="at a time (default: 16)")


def run(arguments: Namespace) -> int:
    if not 1 <= arguments.jobs <= _MOST_JOBS:
        raise UsageError(f"--jobs must be from 1 to {_MOST_JOBS}")
    mounts = dict(map(_mount_of, arguments.paths)).values()

    def told(name: bytes) -> int:
        try:
            return sum(int(os.getxattr(path, name)) for path in mounts)
        except OSError as error:
            raise Error(f"cannot warm {error.filename}: {error.strerror}") from None

    paths, departures = _outermost(arguments.paths), told(DEPARTURES_XATTR)
    warming = Warming(arguments.jobs)
    wanted = warming.survey(paths)
    fitting_bytes = _USABLE_SHARE * told(CAPACITY_XATTR)
    if not (fits := warming.total_bytes <= fitting_bytes):
        sizes = format_size(warming.total_bytes), format_size(fitting_bytes)
        log.warning("these %s will not fit, since the cache holds about %s", *sizes)
    skipped, count, size_bytes = warming.file_count - wanted.count, wanted.count, wanted.size_bytes
    left = warming.fetch(wanted)
    fetched = _files(count - warming.unread_count)
    for retries in range(_MOST_RETRIES + 1) if fits else ():
        if departures != (departures := told(DEPARTURES_XATTR)):  # Some may have made room.
            left.close()
            left = warming.survey(paths)
        if not left.count:
            break
        if retries == _MOST_RETRIES:
            log.warning("%s not kept: changing, or refused by the cache", _files(left.count))
        else:
            time.sleep(_SETTLING_SECONDS * (retries == 0))
            left = warming.fetch(left)
    left.close()
    print(f"fetched {fetched}, {format_size(size_bytes)}; {_files(skipped)} cached already")
    return int(bool(warming.failed))


def _mount_of(path: str) -> tuple[int, str]:
    """Its device number, and a path that answers for it."""
    real = real_path(path)
    try:
        status = os.stat(path)
        is_plain = os.path.isfile(path) or os.path.isdir(path)
        asked = path if is_plain else os.path.dirname(real)
        os.getxattr(asked, CAPACITY_XATTR)
    except OSError as error:
        if error.errno in (errno.ENODATA, errno.ENOTSUP):
            raise UsageError(f"{path} is not in a zcachefs mount with --origin") from None
        raise UsageError(f"cannot warm {path}: {error.strerror}") from None
    return status.st_dev, asked


def _outermost(paths: list[str]) -> list[bytes]:
    found = {Path(os.path.realpath(path)) for path in paths}
    return [bytes(path) for path in sorted(found) if found.isdisjoint(path.parents)]


def _files(count: int) -> str:
    return format_count(count, "file")
