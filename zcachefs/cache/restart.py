"""Bringing an engine up: on a new device, or from what an earlier run left."""

import json
import logging
from contextlib import suppress
from dataclasses import replace

from zcachefs.cache.engine import Engine
from zcachefs.cache.modes import Floors
from zcachefs.errors import DamageError, DeviceError, DiskFullError, FormatError
from zcachefs.policies.protocol import Recovered
from zcachefs.policies.table import VersionTable
from zcachefs.text.units import format_size
from zcachefs.zstorage import pending
from zcachefs.zstorage.checkpoint import SectionReader, recovering
from zcachefs.zstorage.device import PAGE_BYTES, Condition
from zcachefs.zstorage.journal import Event
from zcachefs.zstorage.metalog import find_log
from zcachefs.zstorage.recovery import Recovery
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.superblock import FORMAT_VERSION, Superblock
from zcachefs.zstorage.zones import Group

log = logging.getLogger("zcachefs")


def initialise(engine: Engine, *, over_a_log: bool) -> None:
    """Empty every zone, and write the superblocks and the first checkpoint."""
    zones = engine.storage.zones
    for zone in zones.of(Group.READ):
        if zones.device.zones[zone].condition is Condition.EMPTY:
            zones.mark_empty(zone)
        else:
            zones.release(zone)
    for anchor in zones.anchors:
        zones.device.finish(anchor)
    if over_a_log:  # Or a crash could leave the first anchor's, which may be an old one.
        engine.journal.abandon()
    if zones.device.size_bytes < zones.device.geometry.size_bytes:
        zones.device.regrow()
    engine.counters.zone_resets = 0
    engine.sequence.take()
    Floors.start_empty(engine)
    engine.journal.begin_run()
    engine.scheduler.checkpoint()


def restore(engine: Engine) -> Recovery:
    """Load the checkpoint and catch up with what followed. Writes nothing; raises `DamageError`."""
    with recovering(engine.storage.device.path):
        return _restore(engine)


def _restore(engine: Engine) -> Recovery:
    storage = engine.storage
    saved = find_log(storage.device, storage.superblock)
    sections = SectionReader(saved.checkpoint_parts())
    first_counters = next(sections.next_section(), b"{}")  # Only format 1 has them here.
    recovery = Recovery(storage, saved)
    recovery.load(sections.next_section())
    engine.tree.replay(sections.next_section())
    engine.notes.replay(sections.next_section())

    void_below, journalled = VersionTable(), recovery.cut_stamp
    spaces_gone, lent = list[int](), list[bytes]()
    for barrier in recovery.barriers():
        events = (payload for kind, payload in barrier.events if kind == Event.DIRECTORY)
        spaces_gone += engine.tree.replay(events)
        engine.notes.replay(payload for kind, payload in barrier.events if kind == Event.NOTE)
        lent += (payload for kind, payload in barrier.events if kind == Event.LENT)
        for space, key_hash, version in pending.decode(barrier.invalidations):
            void_below.add(space, key_hash, version)
            journalled = max(journalled, version)
    engine.counters.add(recovery.counters or json.loads(first_counters))
    recovery.scan()

    regions = sorted(storage.zmap.regions(), key=lambda region: region.id)
    for region in regions:
        if region.owner >= len(engine.stores):
            storage.zmap.remove(region.id)
    for owner, store in enumerate(engine.stores):
        fresh = [
            (region, start)
            for region in regions
            if region.owner == owner
            and (start := recovery.checkpointed.get(region.id, 0)) < region.length
        ]
        is_large = engine.large.index.holds
        recovered = Recovered(fresh, void_below, saved.stopped, lent, journalled, is_large)
        store.restore(sections.next_section(), recovered)
        for space in spaces_gone:
            store.drop_space(space)
    return recovery


def resume(engine: Engine, recovery: Recovery) -> None:
    """Make a restored engine writable, and of today's format.

    A crash at any point leaves the old log in force.
    """
    device, zones = engine.storage.device, engine.storage.zones
    versions, path = _format_versions(engine.storage), device.path
    recovery.settle()
    if lost_bytes := device.geometry.size_bytes - device.size_bytes:
        log.warning("%s has lost its last %s, and what lay there", path, format_size(lost_bytes))
        engine.journal.broken = True
        device.regrow()
    zones.measure()
    zones.space.warn_if_limited()
    engine.journal.begin_run()
    for zone, version in versions.items():
        if version is None:
            log.warning("repairing the superblock in zone %d of %s", zone, path)
        engine.journal.broken |= version != FORMAT_VERSION
    try:
        if not engine.journal.broken:
            with suppress(DiskFullError):  # Which breaks it.
                engine.journal.commit(even_if_empty=True)  # So the stop no longer counts as clean.
        if engine.journal.broken:
            engine.scheduler.checkpoint()  # Which also writes both superblocks afresh.
    except DeviceError as error:
        log.warning("%s; writes fail until the device takes them again", error)


def damaged_superblocks(storage: ZStorage) -> list[int]:
    return [zone for zone, version in _format_versions(storage).items() if version is None]


def _format_versions(storage: ZStorage) -> dict[int, int | None]:
    """Of each anchor's superblock; None unless it is sound, and this cache's.

    It is 0 for one of the other size, which a crash during a resize may leave.
    """
    device, ours, versions = storage.device, storage.superblock, dict[int, int | None]()
    for zone in ours.anchors:
        versions[zone] = None
        with suppress(DeviceError, DamageError, FormatError):
            found = Superblock.decode(device.read(zone, 0, PAGE_BYTES), device.path)
            if replace(found, geometry=ours.geometry) == ours:
                versions[zone] = found.version if found == ours else 0
    return versions
