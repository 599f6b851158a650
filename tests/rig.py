"""A small cache on a `FaultyDevice`, with a clock and background work that the test drives."""

import stat
from contextlib import contextmanager
from dataclasses import replace
from random import Random
from typing import NamedTuple

import pytest

from tests.faulty import FaultyDevice, Flash
from zcachefs.cache.attributes import Attributes
from zcachefs.cache.check import check_device
from zcachefs.cache.opening import format_device, open_device
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.cache.stats import statistics
from zcachefs.policies.registry import built_in_names, find_policy
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import Condition, Geometry
from zcachefs.zstorage.zones import Group

FILE = Attributes(stat.S_IFREG | 0o640, 1000, 1000, 0)
DIRECTORY = Attributes(stat.S_IFDIR | 0o750, 1000, 1000, 0)
GEOMETRY = Geometry(64, 192 * KIB, 128 * KIB, max_open=4, max_active=6)
MEDIUM_SETTINGS = "zoned", "discards", "room_bytes"


class Variant(NamedTuple):
    policy: str
    options: dict

    def __str__(self):
        return "-".join([self.policy, *(f"{key}={value}" for key, value in self.options.items())])

    @property
    def flags(self):
        settings = (f"--set={key}={value}" for key, value in self.options.items())
        return [f"--policy={self.policy}", *settings]


VARIANTS = [
    Variant(name, dict(options))
    for name in built_in_names()
    for options in find_policy(name).variants
]
REGION = Variant("region", {})


def variants_by(values, *, quick):
    """Each variant with each value. Without `--full`, only the pairs whose ids are in `quick`."""
    pairs = {f"{variant}-{value}": (variant, value) for variant in VARIANTS for value in values}
    assert quick <= pairs.keys()
    return [
        pytest.param(*pair, id=name, marks=() if name in quick else pytest.mark.full)
        for name, pair in pairs.items()
    ]


class Rig:
    def __init__(self, variant=REGION, geometry=GEOMETRY, *, identity=None, **settings):
        """The settings are those of `Flash` and of `RunOptions`."""
        medium = {name: settings.pop(name) for name in MEDIUM_SETTINGS if name in settings}
        self.now = 1_800_000_000.0
        self.flash = Flash(geometry, **medium)
        self.flash.identity = identity
        self.run = replace(
            RunOptions(MIB, clock=lambda: self.now, seed=1, background=False), **settings
        )
        self.wanted = FormatOptions(policy=variant.policy, options=variant.options)
        self.format()

    def format(self):
        self.device = FaultyDevice(self.flash)
        self._use(format_device(self.device, self.wanted, self.run))

    def open(self, calls_until_cut=None, **run):
        self.run = replace(self.run, **run)
        self.device = FaultyDevice(self.flash)
        self.device.calls_until_cut = calls_until_cut
        self._use(open_device(self.device, self.superblock, self.run))

    def restart(self, **run):
        self.cache.close()
        self.flash.cut_power(Random(0))  # A clean stop leaves nothing to lose.
        self.open(**run)

    def crash(self, seed=0):
        self.discard()
        self.flash.cut_power(Random(seed))
        self.open()

    def crash_ahead_of_the_journal(self):
        """All that the region store holds has reached the device, with no barrier."""
        self.engine.large.placement.write_all()
        self.device.flush()
        self.crash()

    def discard(self):
        if not self.run.background:
            self.engine.abandon("crashed")
        self.cache.close()

    def get(self, name, folder=None):
        record = self.cache.get(folder or self.cache.root, name)
        return record and record.value

    def set(self, name, value, folder=None, ttl_seconds=None):
        expires_ms = ttl_seconds and int((self.engine.clock() + ttl_seconds) * 1000)
        self.cache.set(folder or self.cache.root, name, value, expires_ms or 0)

    def delete(self, name, folder=None):
        return self.cache.delete(folder or self.cache.root, name)

    def write_file(self, name, value, folder=None, *, temporary=None):
        """As a program does; with `temporary`, under that name first, then renamed and chmodded."""
        folder = folder or self.cache.root
        file = self.cache.create(folder, temporary or name, FILE)
        file.write(0, value)
        file.release()
        if temporary:
            self.cache.rename(folder, temporary, folder, name)
            file = self.cache.open(folder, name, use=False)
            file.update(mode=stat.S_IFREG | 0o444)
            file.release()

    @contextmanager
    def opened(self, name):
        file = self.cache.open(self.cache.root, name, use=False)
        try:
            yield file
        finally:
            file.release()

    def names(self, folder=None):
        return sorted(name for _, name, _ in self.cache.entries(folder or self.cache.root))

    def churn(self, total_bytes, value_bytes=600, prefix=b"churn"):
        """Write new keys, reading each so that policies that want proof of use keep them."""
        self.churned = getattr(self, "churned", 0)
        for _ in range(total_bytes // value_bytes):
            self.churned += 1
            name = b"%s%d" % (prefix, self.churned)
            self.set(name, value_of(name, value_bytes))
            self.get(name)

    def settle(self):
        while self.engine.scheduler.step():
            pass

    def stats(self):
        return statistics(self.cache)

    def check(self):
        return check_device(FaultyDevice(self.flash), self.superblock, lambda *_: None)

    def check_invariants(self):
        storage = self.engine.storage
        zones, device = storage.zones, storage.device
        assert sorted(zones.empty) == zones.of(Group.EMPTY)
        writing = [stream.zone for stream in storage.streams.values() if stream.zone is not None]
        assert sorted(writing) == zones.of(Group.WRITE)
        assert len(device.active) <= device.geometry.max_active
        assert len(device.open_zones) <= device.geometry.max_open
        placed = 0
        for zone, group in enumerate(zones.groups):
            regions = storage.zmap.in_zone(zone)
            placed += len(regions)
            assert not regions or group in (Group.WRITE, Group.READ)
            assert group is not Group.EMPTY or device.zones[zone].condition is Condition.EMPTY
            assert group is not Group.READ or zone not in device.active
            end = 0
            for region in regions:
                assert storage.zmap.get(region.id) is region
                assert (region.zone, region.owner) == (zone, regions[0].owner)
                assert region.offset >= end
                end = region.offset + region.length
            assert end <= device.zones[zone].written
        assert placed == len(storage.zmap)
        index = self.engine.large.index
        for total in ("objects", "live_bytes"):
            shares = [getattr(usage, total) for usage in index.usages.values()]
            assert min(shares) >= 0
            assert sum(shares) == getattr(index, total)

    def _use(self, cache):
        self.cache = cache
        self.engine = cache.engine
        self.superblock = cache.engine.storage.superblock


def value_of(tag, size_bytes):
    """Bytes that tell whose they are from every part."""
    unit = b"<%s>" % (tag if isinstance(tag, bytes) else str(tag).encode())
    return (unit * (size_bytes // len(unit) + 1))[:size_bytes]
