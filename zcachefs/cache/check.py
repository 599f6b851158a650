"""Verifies a stopped cache without writing to it."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

from zcachefs.cache import restart
from zcachefs.cache.engine import Engine
from zcachefs.cache.opening import engine_for
from zcachefs.cache.settings import RunOptions
from zcachefs.errors import DamageError
from zcachefs.text.units import format_size
from zcachefs.zstorage import attach
from zcachefs.zstorage.device import Device
from zcachefs.zstorage.metalog import SavedLog
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.superblock import Superblock
from zcachefs.zstorage.zmap import Region

Progress = Callable[[int, int], None]
"""Told the bytes verified so far, and the bytes to verify."""


@dataclass
class Report:
    stopped_cleanly: bool = False
    objects: int = 0
    verified_bytes: int = 0
    problems: list[str] = field(default_factory=list)
    """Each says what is damaged and what that costs. What a crash tore is no problem."""


def check_cache(path: str, progress: Progress) -> Report:
    device, superblock = attach.attach(path, read_only=True)
    with closing(device):
        return check_device(device, superblock, progress)


def check_device(device: Device, superblock: Superblock, progress: Progress) -> Report:
    engine = engine_for(device, superblock, RunOptions())
    try:
        recovery = restart.restore(engine)
    except DamageError as damage:
        return Report(problems=[f"metadata: {damage}; the next start will empty the cache"])
    storage = engine.storage
    report = Report(recovery.log.stopped, sum(store.stats().objects for store in engine.stores))
    report.problems += _metadata_problems(storage, recovery.log)
    total_bytes = sum(region.length for region in storage.zmap.regions())
    for zone, state in enumerate(device.zones):
        end = 0
        for region in storage.zmap.in_zone(zone):
            where = f"zone {zone}, region {region.id}"
            if region.offset < end:
                report.problems.append(f"{where}: the zMap has it overlap the region before it")
            end = region.offset + region.length
            if end > state.written:
                cost = _cost(engine, region, region.length)
                report.problems.append(f"{where}: it ends past the write pointer; {cost}")
            elif damaged_bytes := _damaged_bytes(storage, region):
                cost = _cost(engine, region, damaged_bytes)
                report.problems.append(f"{where}: bad checksum or read error; {cost}")
            report.verified_bytes += region.length
            progress(report.verified_bytes, total_bytes)
    return report


def _metadata_problems(storage: ZStorage, log: SavedLog) -> Iterator[str]:
    mended = "nothing is lost, and the next start repairs it"
    for zone in restart.damaged_superblocks(storage):
        if (log.stopped and log.alone) or zone == log.chain[0]:  # The other may be half rewritten.
            yield f"zone {zone}: the superblock is damaged; {mended}"
    for zone, offset in log.repaired:
        if not log.may_be_torn(zone, offset):
            yield f"zone {zone}: a page of the metadata log is damaged; {mended}"


def _damaged_bytes(storage: ZStorage, region: Region) -> int:
    sound_bytes = 0
    try:
        for extent, data in storage.extents(region):
            sound_bytes += extent.size_bytes if extent.matches(data) else 0
    except DamageError:
        pass  # What it passed over is not counted as sound.
    return region.length - sound_bytes


def _cost(engine: Engine, region: Region, damaged_bytes: int) -> str:
    if engine.stores[region.owner] is not engine.large:
        return f"small values within {format_size(damaged_bytes)} may be misses"
    lost = engine.large.count_unreadable(region)
    return f"up to {lost} of its values may be misses" if lost else "no live value is affected"
