"""The pool of set-groups: lookups, flushing, write-back and recovery."""

import json
import math
from collections.abc import Iterator

from zcachefs.gc.owner import freshness
from zcachefs.gc.watermarks import HIGH_SHARE
from zcachefs.policies.protocol import BuffersFull, Environment, Recovered, StoreStats
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.setgroup.group import Group, Layout
from zcachefs.policies.setgroup.packed import PackedLayout
from zcachefs.policies.setgroup.sets import SetsLayout
from zcachefs.policies.small.buffers import Batch
from zcachefs.policies.small.pages import Page
from zcachefs.policies.small.runs import BYTES_A_REGION, fresh_runs
from zcachefs.policies.small.store import BufferedStore
from zcachefs.units import GIB
from zcachefs.zstorage.checkpoint import Section, decoding, to_json
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zmap import Region

_LEAST_GROUPS = 32
"""Room for both buffers is kept empty, so on a small device they are less than `--ram` allows."""
_BYTES_A_GROUP = 600
_MOST_SEEN = 256


class SetGroupStore(BufferedStore):
    def __init__(self, env: Environment) -> None:
        super().__init__(env)
        capacity = env.storage.capacity_bytes
        batch_bytes = min(env.ram_bytes * 15 // 32, max(capacity // _LEAST_GROUPS, 65536), 2 * GIB)
        layout = PackedLayout if env.options["layout"] == "packed" else SetsLayout
        self._layout: Layout = layout(env, batch_bytes)
        self._batches += [self._new_batch(), self._new_batch()]
        self._seen: dict[int, tuple[bytes, Group | None]] = {}
        """Where lookups since the last flush found their keys: a write often follows a lookup."""
        self._owners: dict[int, Group] = {}
        self._evicting = False
        self._cooled_at = 0
        self._flushed_bytes = self._filled_bytes = 0

    def has_work(self) -> bool:
        return self._batches[0].exposed or self._layout.has_work()

    def work(self) -> None:
        if self._layout.has_work():
            self._layout.work()
        else:
            self._write_back(self._batches[0])
            self._flush_front()

    def flush(self, *, stop: bool) -> None:
        while stop and any(batch.count for batch in self._batches):
            self._batches[0].exposed = True
            self._flush_front()

    def reserve_bytes(self) -> int:
        return 2 * self._layout.group_bytes

    def appraise(self, zones: list[list[Region]]) -> list[float]:
        """FIFO: the oldest zone is on offer, and any with nothing of ours."""
        known = self._owners.keys() | self._layout.regions()
        firsts = [min((each.id for each in zone if each.id in known), default=0) for zone in zones]
        oldest = min(filter(None, firsts), default=0)
        costs = [math.inf if first else 0.0 for first in firsts]
        if oldest:
            at = firsts.index(oldest)
            weight = freshness(self._storage, self._layout.groups[-1].run.tick)
            costs[at] = weight * sum(self.occupancy(region)[0] for region in zones[at])
        return costs

    def forget(self, region: Region) -> None:
        if group := self._owners.get(region.id):
            share = self._share_of(region, group)
            lost = round(group.objects * share)
            group.objects -= lost
            group.live_bytes -= round(group.live_bytes * share)
            self._env.counters.departed["evicted"] += lost
            self._evicting = True
            self._adopt(self._layout.groups)

    def snapshot_bytes(self) -> int:
        groups = sum(len(each.filter) + len(each.fences) + 200 for each in self._layout.groups)
        return groups + 16 * (self._voids.entry_count + sum(each.count for each in self._batches))

    def snapshot(self, *, stop: bool) -> Section:
        groups = self._layout.groups
        state = {"groups": [group.state() for group in groups], "layout": self._layout.state()}
        blobs = (blob for group in groups for blob in (group.filter, group.fences))
        return [to_json(state), self._dump_voids(), *blobs]

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        with decoding("the set-groups"):
            state = json.loads(next(section))
            self._load_voids(next(section), recovered)
            groups = [
                Group.restored(each, next(section), next(section)) for each in state["groups"]
            ]
            self._layout.restore(state["layout"])
            for group in groups:
                self._discount_lost_regions(group)
            for run in fresh_runs(self._storage, recovered):
                born = groups[0].born if groups else 0
                groups.insert(0, self._layout.rebuild(run, self._voids))
                groups[0].born = born
            self._adopt(tuple(groups))
            for key_hash, version in self._each_void():
                if not self._layout.may_hold(key_hash):
                    self._voids.lift(key_hash, version)
        for batch in self._batches:
            batch.born = self._storage.sequence.last

    def stats(self) -> StoreStats:
        groups = self._layout.groups
        parts: list[Group | Batch] = [*groups, *self._batches]
        index_bytes = (
            sum(len(each.filter) + len(each.fences) + len(each.hot or b"") for each in groups)
            + len(groups) * _BYTES_A_GROUP
            + len(self._owners) * BYTES_A_REGION
            + self._layout.memory_bytes()
            + self._voids.memory_bytes
        )
        details = {
            "set_groups": len(groups),
            "fill_rate": self._filled_bytes / self._flushed_bytes if self._flushed_bytes else 0.0,
        }
        objects, live_bytes = sum(p.objects for p in parts), sum(p.live_bytes for p in parts)
        return StoreStats(objects, live_bytes, index_bytes, details)

    def occupancy(self, region: Region) -> tuple[int, int]:
        group = self._owners.get(region.id)
        valid = round(group.live_bytes * self._share_of(region, group)) if group else 0
        return valid, valid

    def _batch_for(self, record: Record) -> Batch:
        batch = self._layout.batch_for(record, self._buffers)
        if batch is None and not self._batches[0].exposed:
            self._batches[0].exposed = True
            self._env.wake()
            batch = self._layout.batch_for(record, self._buffers)
        if batch is None:
            raise BuffersFull
        return batch

    def _on_flash(self, record: Record) -> bool:
        name, group = self._seen.pop(record.key_hash, (None, None))
        if name != record.name:
            return self._layout.may_hold(record.key_hash)
        if group and group.objects:
            group.live_bytes -= group.live_bytes // group.objects
            group.objects -= 1
        return group is not None

    def _find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        seen = self._seen
        if record := self._buffers.find(space, key_hash, name):
            return record
        holder = None
        for group, number in self._layout.candidates(key_hash):
            page = group.run.page(self._storage, number)
            if page is None:
                return None  # It may have held the newest version.
            if found := page.find(space, name):
                record, position = found
                holder = None if record.flags & TOMBSTONE else group
                at, bit = divmod(page.ordinal + position, 8)
                if use and holder and (hot := group.hot) and at < len(hot):
                    hot[at] |= 1 << bit
                break
        if len(seen) >= _MOST_SEEN:
            seen.clear()
        seen[key_hash] = name, holder
        return record

    def _pages(self) -> Iterator[Page]:
        return (page for group in self._layout.groups for page in group.run.pages(self._storage))

    def _new_batch(self) -> Batch:
        batch = self._layout.new_batch()
        batch.born = self._storage.sequence.last
        return batch

    def _flush_front(self) -> None:
        batch = self._batches[0]
        group = self._layout.write(batch)
        group.born = batch.born
        self._flushed_bytes += group.run.page_count * PAGE_BYTES
        self._filled_bytes += group.live_bytes
        with self._env.lock:
            self._adopt((group, *self._layout.groups))
            self._seen = {}
            self._batches[:] = [self._batches[1], self._new_batch()]
        self._track_hotness()

    def _adopt(self, groups: tuple[Group, ...]) -> None:
        """A group that has lost its regions still hides older versions, until it is the oldest."""
        zmap, count = self._storage.zmap, len(groups)
        while groups and not any(map(zmap.get, groups[-1].run.regions)):
            groups = groups[:-1]
        self._layout.adopt(groups)
        self._owners = {
            region: group for group in groups for region in group.run.regions if zmap.get(region)
        }
        if len(groups) < count:
            horizon = groups[-1].born if groups else self._batches[0].born
            for key_hash, _ in self._each_void():
                self._voids.lift(key_hash, horizon)

    def _share_of(self, region: Region, group: Group) -> float:
        """Of what is left of the group."""
        others = (self._storage.zmap.get(each) for each in group.run.regions if each != region.id)
        return region.length / (region.length + sum(other.length for other in others if other))

    def _discount_lost_regions(self, group: Group) -> None:
        if not any(map(self._storage.zmap.get, group.run.regions)):
            group.objects = group.live_bytes = 0

    def _track_hotness(self) -> None:
        options, groups = self._env.options, self._layout.groups
        if not options["writeback"]:
            return
        tick = self._storage.tick
        cools = tick - self._cooled_at > options["cooling"] * self._storage.capacity_bytes
        self._cooled_at = tick if cools else self._cooled_at
        for group in groups[len(groups) - round(len(groups) * options["hotness"]) :]:
            if cools:
                self._layout.cool(group)
            if group.hot is None and not group.harvested:
                group.hot = bytearray(group.record_count // 8 + 1)

    def _write_back(self, batch: Batch) -> None:
        """Fill a batch's gaps with the hot objects of the groups that its flush may push out."""
        batch.limit_bytes = 2 * GIB
        oldest = self._layout.groups[::-1]
        at_risk = 3 + int(len(oldest) * HIGH_SHARE)  # One collection may take several.
        for group in oldest[:at_risk] if self._evicting else ():
            hot, group.hot, group.harvested = group.hot, None, True
            if not hot or not any(hot):
                continue
            now_ms = self._env.now_ms
            for page in group.run.pages(self._storage):
                for at, record in enumerate(page.records(self._env.hasher), page.ordinal):
                    is_hot = at < 8 * len(hot) and hot[at // 8] >> at % 8 & 1
                    if is_hot and not 0 < record.expires_ms <= now_ms:
                        self._copy_if_newest(record, batch)

    def _copy_if_newest(self, record: Record, batch: Batch) -> None:
        key = record.space, record.key_hash, record.name
        newest = self.peek(*key)
        with self._env.lock:
            if (
                newest
                and newest.version == record.version
                and not self._buffers.find(*key)
                and not self._voids.covers(record.key_hash, record.version)
                and batch.fits(record)
            ):
                self._on_flash(record)  # So that it is not counted twice.
                self._buffers.put(record, batch)
                self._env.catalog.note(record)
