"""From a path to a device: picks the back end, finds the superblock, and guards other data."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain, islice, takewhile
from pathlib import Path

from zcachefs.errors import DamageError, FormatError, UsageError, failing_as
from zcachefs.text.units import GIB, MIB, format_size
from zcachefs.zstorage.device import PAGE_BYTES, Device, Geometry
from zcachefs.zstorage.emulated import EmulatedDevice
from zcachefs.zstorage.geometry import choose_geometry, zone_sizes
from zcachefs.zstorage.medium import Medium
from zcachefs.zstorage.signatures import erase_signatures, find_signature
from zcachefs.zstorage.superblock import MAGIC, Superblock
from zcachefs.zstorage.zoned import ZonedMedium

DEFAULT_IMAGE_SIZE = GIB
_UNFINISHED = b"an unfinished zcachefs image\n".ljust(PAGE_BYTES, b"\0")
"""An image's first write. Its last, the first superblock, goes over it and so makes it a cache."""


def is_new(path: str) -> bool:
    """True where a cache may be made unasked: nothing is there, or an empty or unfinished image."""
    if not os.path.isfile(path):
        return not os.path.exists(path)
    with suppress(OSError), open(path, "rb") as file:
        return file.read(PAGE_BYTES) in (b"", _UNFINISHED)
    return False


def attach(
    path: str, *, read_only: bool = False, direct: bool = False
) -> tuple[Device, Superblock]:
    """Open and lock the device of an existing cache. Writes nothing.

    `direct` keeps an image out of the page cache, as a block device always is.
    """
    with ExitStack() as on_failure:
        medium = Medium(path, read_only=read_only, direct=direct)
        on_failure.callback(medium.close)
        zoned = ZonedMedium.open(medium) if medium.queue.zoned else None
        position, superblock = next(_superblocks(medium, zoned), (None, None))
        # A second superblock outlives mkfs, and repairing from it would destroy the new owner.
        if position != 0 and (found := find_signature(path)):
            raise FormatError(
                f"{path} is not a zcachefs cache: it holds {found}; `zcachefs format --force` "
                "destroys that"
            )
        if superblock is None and _starts_with_magic(medium):
            raise FormatError(
                f"both superblocks of {path} are damaged; format it again with --force"
            )
        if superblock is None:
            raise FormatError(
                f"{path} is not a zcachefs cache; `zcachefs format` makes it one if it is blank, "
                "and with --force destroys what it holds"
            )
        geometry = superblock.geometry
        if medium.is_block_device and medium.size_bytes < geometry.size_bytes:
            raise FormatError(
                f"{path} is {format_size(medium.size_bytes)} long, but was formatted as "
                f"{format_size(geometry.size_bytes)}; format it again with --force"
            )
        device = _device(medium, zoned, geometry)
        on_failure.pop_all()
    return device, superblock


@contextmanager
def claim(
    path: str,
    size: int | None,
    zone_size: int | None,
    zone_capacity: int | None,
    *,
    force: bool,
    vet: Callable[[Geometry], None],
    direct: bool = False,
) -> Iterator[Device]:
    """Open and lock a device in order to format it; it stays open if the block succeeds.

    `vet` may refuse the geometry before anything is changed. A file made here is removed again if
    the block fails.
    """
    with ExitStack() as on_failure:
        existed = os.path.lexists(path)
        try:
            medium = Medium(path, create=True, direct=direct)
        except UsageError:
            if not existed:
                Path(path).unlink(missing_ok=True)
            raise
        on_failure.callback(medium.close)
        if not existed:
            on_failure.callback(os.unlink, path)
        zoned = ZonedMedium.open(medium) if medium.queue.zoned else None
        if not force:
            with failing_as(f"cannot read {path}"):
                _refuse_unless_blank(medium, zoned)
        medium.refuse_more_than_it_has(size or 0)
        if zoned:
            geometry = zoned.choose_geometry(size, zone_size, zone_capacity)
        else:
            if size is None:
                size = medium.size_bytes if medium.size_bytes > PAGE_BYTES else DEFAULT_IMAGE_SIZE
            geometry = choose_geometry(size, zone_size, zone_capacity)
        vet(geometry)
        medium.make_private()
        if not medium.is_block_device:
            with failing_as(f"cannot make {path} {format_size(geometry.size_bytes)}"):
                _make_image(medium, geometry.size_bytes)
        elif force:
            with failing_as(f"cannot erase {path}"):
                _erase_old_owner(medium, zoned, geometry)
        yield _device(medium, zoned, geometry)
        on_failure.pop_all()


def cut_tail(path: str) -> None:
    """Shorten an image that is longer than its cache."""
    with closing(Medium(path)) as medium, failing_as(f"cannot shorten {path}"):
        if not medium.is_block_device:
            medium.resize(next(_superblocks(medium, None))[1].geometry.size_bytes)


def _device(medium: Medium, zoned: ZonedMedium | None, geometry: Geometry) -> Device:
    return zoned.device(geometry) if zoned else EmulatedDevice(medium, geometry)


def _make_image(medium: Medium, size_bytes: int) -> None:
    """At every instant the file is what it was, or `is_new`."""
    if medium.size_bytes:  # If the size is too much, this fails while the old bytes are there.
        medium.resize(max(size_bytes, medium.size_bytes))
        medium.resize(0)
    medium.write(0, _UNFINISHED)
    medium.flush()
    medium.resize(size_bytes)


def _superblocks(medium: Medium, zoned: ZonedMedium | None) -> Iterator[tuple[int, Superblock]]:
    """Each sound copy and its position. The second starts zone 1, whatever the zone size is."""
    size = medium.size_bytes
    guesses = chain([0], takewhile(lambda at: 2 * at <= size, zone_sizes()))
    for position in zoned.anchor_positions() if zoned else guesses:
        try:
            superblock = Superblock.decode(medium.read(position, PAGE_BYTES), medium.path)
        except (OSError, DamageError):
            continue
        if position in (anchor * superblock.geometry.zone_size for anchor in superblock.anchors):
            yield position, superblock


def _starts_with_magic(medium: Medium) -> bool:
    with suppress(OSError):
        return medium.read(0, len(MAGIC)) == MAGIC
    return False


def _erase_old_owner(medium: Medium, zoned: ZonedMedium | None, geometry: Geometry) -> None:
    """Leave nothing that we or anyone else would recognise: discard may keep the bytes."""
    if zoned:
        zoned.empty(geometry.zone_count)
    erase_signatures(medium.path)
    medium.forget_partitions()
    if zoned:
        positions = [at for at in zoned.anchor_positions() if zoned.is_conventional(at)]
    else:
        positions = [0]
        with suppress(FormatError):  # A newer version's superblock.
            for _, old in islice(_superblocks(medium, None), 1):
                positions += [anchor * old.geometry.zone_size for anchor in old.anchors]
    for position in positions:
        if position + PAGE_BYTES <= medium.size_bytes:
            medium.write(position, bytes(PAGE_BYTES))
    medium.flush()


def _refuse_unless_blank(medium: Medium, zoned: ZonedMedium | None) -> None:
    path = medium.path
    if not medium.is_block_device and (
        medium.read(0, PAGE_BYTES) == _UNFINISHED or _reads_as_zeros(medium)
    ):
        return
    if _starts_with_magic(medium):
        raise FormatError(f"{path} already holds a cache; --force empties it")
    if found := find_signature(path):
        raise FormatError(f"{path} holds {found}; --force destroys it")
    if any(_superblocks(medium, zoned)):
        raise FormatError(f"{path} already holds a cache; --force empties it")
    if zoned and zoned.written_zones:
        raise FormatError(
            f"{path} holds other data, in {zoned.written_zones} of its zones; --force destroys it"
        )
    has_overwritable_start = not zoned or zoned.is_conventional(0)
    if has_overwritable_start and not _reads_as_zeros(medium):
        raise FormatError(f"{path} holds other data; --force destroys it")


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
