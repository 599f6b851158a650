"""From a path to a device: picks the back end, finds the superblock, and guards other data."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, takewhile

from zcachefs.errors import DamageError, FormatError, UsageError, device_error
from zcachefs.units import GIB, MIB, format_size
from zcachefs.zstorage.device import PAGE_BYTES, Device, Geometry
from zcachefs.zstorage.emulated import EmulatedDevice
from zcachefs.zstorage.geometry import choose_geometry, zone_sizes
from zcachefs.zstorage.medium import Medium
from zcachefs.zstorage.superblock import MAGIC, Superblock

DEFAULT_IMAGE_SIZE = GIB


def is_new(path: str) -> bool:
    """True where a cache may be made unasked: nothing is there, or an empty file."""
    return not os.path.exists(path) or (os.path.isfile(path) and os.path.getsize(path) == 0)


def attach(path: str, *, read_only: bool = False) -> tuple[Device, Superblock]:
    """Open and lock the device of an existing cache. Writes nothing."""
    with ExitStack() as on_failure:
        medium = Medium(path, read_only=read_only)
        on_failure.callback(medium.close)
        superblock = _find_superblock(medium)
        if superblock is None:
            raise FormatError(
                f"{path} is not a zcachefs cache; `zcachefs format --force` makes it one and "
                "destroys what it holds"
            )
        if medium.size_bytes < superblock.geometry.size_bytes:
            raise FormatError(
                f"{path} is {format_size(medium.size_bytes)} long, but was formatted as "
                f"{format_size(superblock.geometry.size_bytes)}; format it again with --force"
            )
        on_failure.pop_all()
    return EmulatedDevice(medium, superblock.geometry), superblock


@contextmanager
def claim(
    path: str,
    size: int | None,
    zone_size: int | None,
    zone_capacity: int | None,
    *,
    force: bool,
    vet: Callable[[Geometry], None],
) -> Iterator[Device]:
    """Open and lock a device in order to format it; it stays open if the block succeeds.

    `vet` may refuse the geometry before anything is changed. A file made here is removed again if
    the block fails.
    """
    with ExitStack() as on_failure:
        existed = os.path.lexists(path)
        medium = Medium(path, create=True)
        on_failure.callback(medium.close)
        if not existed:
            on_failure.callback(os.unlink, path)
        if not force:
            _refuse_unless_blank(medium)
        if size is None:
            size = medium.size_bytes or DEFAULT_IMAGE_SIZE
        if medium.is_block_device and size > medium.size_bytes:
            raise UsageError(
                f"size {format_size(size)} is more than {path} has, {format_size(medium.size_bytes)}"
            )
        geometry = choose_geometry(size, zone_size, zone_capacity)
        vet(geometry)
        if not medium.is_block_device:
            try:
                os.ftruncate(medium.fd, geometry.size_bytes)
            except OSError as error:
                raise device_error(f"cannot make {path} {format_size(size)}", error) from error
        yield EmulatedDevice(medium, geometry)
        on_failure.pop_all()


def _find_superblock(medium: Medium) -> Superblock | None:
    """The first copy, or else the second, which starts zone 1 whatever the zone size is."""
    size = medium.size_bytes
    damaged = False
    for position in chain([0], takewhile(lambda at: 2 * at <= size, zone_sizes())):
        page = b""
        with suppress(OSError, DamageError):
            page = medium.read(position, PAGE_BYTES)
            superblock = Superblock.decode(page, medium.path)
            if position in (0, superblock.geometry.zone_size):
                return superblock
        damaged |= position == 0 and page.startswith(MAGIC)
    if damaged:
        raise FormatError(
            f"both superblocks of {medium.path} are damaged; format it again with --force"
        )
    return None


def _refuse_unless_blank(medium: Medium) -> None:
    if medium.read(0, len(MAGIC)) == MAGIC:
        raise FormatError(f"{medium.path} already holds a cache; --force empties it")
    if not _reads_as_zeros(medium):
        raise FormatError(f"{medium.path} holds other data; --force destroys it")


def _reads_as_zeros(medium: Medium) -> bool:
    """Looks at all the data in a file, and at the first mebibyte of a block device."""
    position, end = 0, MIB if medium.is_block_device else medium.size_bytes
    while position < end:
        if not medium.is_block_device:
            try:
                position = os.lseek(medium.fd, position, os.SEEK_DATA)
            except OSError:
                break  # Only a hole is left.
        data = medium.read(position, MIB)
        if data.count(0) != len(data):
            return False
        position += MIB
    return True
