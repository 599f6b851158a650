"""Gives a stopped cache more zones or fewer. Their size stays.

Until both superblocks are rewritten, all data and the log keep to the zones that the old size and
the new have in common. So whichever superblock a crash leaves, the cache is whole under it.
"""

import logging
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from zcachefs.cache.opening import open_device, policy_of
from zcachefs.cache.settings import RunOptions
from zcachefs.cache.shrinking import Progress, shrink
from zcachefs.cache.stats import object_count
from zcachefs.errors import InUseError, UsageError
from zcachefs.text.units import MIB, format_size
from zcachefs.zstorage import attach
from zcachefs.zstorage.device import Device, Geometry
from zcachefs.zstorage.geometry import resized
from zcachefs.zstorage.superblock import Superblock

log = logging.getLogger("zcachefs")

_MANY_ZONES, _SMALL_ZONE_BYTES = 4096, 64 * MIB


@dataclass(frozen=True)
class Resized:
    before: Geometry
    after: Geometry
    objects: int


def resize_cache(path: str, size_bytes: int, progress: Progress) -> Resized:
    device, superblock = attach.attach(path)
    with closing(device):
        done = resize_device(device, superblock, size_bytes, RunOptions(background=False), progress)
    with suppress(InUseError):  # An image that stays too long wastes only space.
        attach.cut_tail(path)
    return done


def resize_device(
    device: Device, superblock: Superblock, size_bytes: int, run: RunOptions, progress: Progress
) -> Resized:
    policy, before = policy_of(device.path, superblock), superblock.geometry
    if not policy.resizes:
        raise UsageError(
            f"{device.path} has the policy {policy.name}, which cannot be resized; to start "
            "afresh at another size, use `zcachefs format --force`"
        )
    after = resized(before, size_bytes)
    policy.check(after, superblock.options)
    device.make_way_for(after)
    if before.zone_count < after.zone_count > _MANY_ZONES and before.zone_size < _SMALL_ZONE_BYTES:
        log.warning(
            "%s keeps its zones of %s, and %d of those are slow; one formatted at this size is not",
            *(device.path, format_size(before.zone_size), after.zone_count),
        )
    with closing(open_device(device, superblock, run)) as cache:
        engine = cache.engine
        if after.zone_count < before.zone_count:
            shrink(engine, after.zone_count, progress)
        engine.scheduler.checkpoint()
        # The stop's own checkpoint writes it to both anchors.
        engine.journal.superblock = replace(engine.journal.superblock, geometry=after)
        return Resized(before, after, object_count(cache))
