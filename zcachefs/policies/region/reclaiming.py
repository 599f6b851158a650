"""Carries an eviction out: rescues what should stay, and drops the rest, value by whole value."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

from zcachefs.errors import NoSpaceError
from zcachefs.gc.owner import Verdict
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import CHUNK_SPACE
from zcachefs.policies.region import manifests
from zcachefs.policies.region.eviction import Eviction, everything
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.lending import with_lent
from zcachefs.policies.region.placement import Placement
from zcachefs.policies.region.scanning import Found, records_in
from zcachefs.policies.region.usage import Usage
from zcachefs.policies.region.wholes import Whole, Wholes
from zcachefs.zstorage.counters import Departure
from zcachefs.zstorage.zmap import Region


@dataclass
class Reclaiming:
    """Needs the turn, not the lock."""

    env: Environment
    index: RegionIndex
    wholes: Wholes
    placement: Placement
    eviction: Eviction

    def reclaim(self, region: Region, keeps_all: bool = False) -> Verdict:
        usage = self.index.usages.get(region.id)
        if usage is None or not usage.live_bytes:
            return Verdict.DROP
        if self.eviction.must_move(region) and not keeps_all:
            return Verdict.MOVE
        with suppress(NoSpaceError):  # With no zone to rescue to, making one comes first.
            if wanted := everything if keeps_all else self.eviction.to_rescue(region):
                found = records_in(
                    self.env, region, wanted=None if wanted is everything else wanted
                )
                self._rescue(region, with_lent(self.index, found), durably=wanted is everything)
            self._rescue(region, self._stranded_heads(region), durably=True)
        # A file may be opened at any time, so the region goes under the same lock as the last look.
        # Pins that a pass leaves behind are on records too damaged to rescue.
        unreadable_bytes = 0

        def may_go(usage: Usage) -> bool:
            return usage.pinned_bytes <= unreadable_bytes

        while not self._drop(region, "dropped", may_go):
            pinned_bytes = usage.pinned_bytes
            needed = chain(self._pinned(region), self._stranded_heads(region))
            if not self._rescue(region, needed, durably=True):
                unreadable_bytes = pinned_bytes
        return Verdict.DROP

    def evict(self, region: Region) -> bool:
        return self._drop(region, "evicted", lambda usage: not usage.pinned_bytes)

    def evict_top_down(self, regions: list[Region]) -> None:
        with self.env.lock:
            victims = self.eviction.top_down_victims(regions)
        for region in victims:
            self._drop(region, "evicted", lambda usage: not (usage.pinned_bytes or usage.buffers))

    def _drop(self, region: Region, why: Departure, may_go: Callable[[Usage], bool]) -> bool:
        """With the rest of every value that it has a part of."""
        storage, wholes = self.env.storage, self._wholes_in(region)
        inside = [whole for whole in wholes if whole.place.usage.region == region.id]
        inodes = {manifests.inode_of(whole.head) for whole in inside} - {0}
        wholes += self.wholes.read((CHUNK_SPACE, inode) for inode in inodes)
        with self.env.lock:
            if (usage := self.index.usages.get(region.id)) and not may_go(usage):
                return False
            if any(
                self.wholes.is_open(each.head) and self.wholes.is_current(each) for each in inside
            ):
                return False
            heads = [whole.head for whole in wholes if self.wholes.is_current(whole)]
            storage.drop(region.id)
            self.forget(region, why)
            for head in filter(self.wholes.settle, heads):
                storage.journal.pending.invalidate(
                    head.space, head.key_hash, storage.sequence.take()
                )
                self.env.counters.departed[why] += 1
        return True

    def forget(self, region: Region, why: Departure) -> None:
        """It has left the zMap. Needs the lock."""
        self.wholes.forget(region.id)
        self.env.counters.departed[why] += self.index.drop_region(region.id)

    def _wholes_in(self, region: Region) -> list[Whole]:
        return list(self.wholes.read(self.wholes.residents.of(region.id)))

    def _pinned(self, region: Region) -> Iterator[Found]:
        for found in with_lent(self.index, records_in(self.env, region)):
            if self.index.is_pinned(found[0].space, found[0].key_hash):
                yield found

    def _stranded_heads(self, region: Region) -> Iterator[Found]:
        """Manifests whose parts all lie elsewhere, or are open: a few bytes keep a large value.

        Inodes come first, since one that is rescued strands its links.
        """
        wholes = sorted(self._wholes_in(region), key=lambda whole: whole.head.space)
        for head, place in wholes:
            homes = self.index.usages_of(manifests.ids_of(head))
            is_stranded = homes and place.usage not in homes
            if place.usage.region == region.id and (is_stranded or self.wholes.is_open(head)):
                yield head, place.offset, place.size

    def _rescue(self, region: Region, found: Iterable[Found], *, durably: bool) -> int:
        """Write some of a region's records again. Returns their bytes.

        Unless `durably` they may wait in a buffer, which saves padding but a crash would lose.
        """
        lane, now_ms = self.placement.proven, self.env.now_ms
        rescued_bytes = 0
        for record, offset, size in found:
            if 0 < record.expires_ms <= now_ms:
                continue
            with self.env.lock:
                place = self.index.locate(record.space, record.key_hash)
                if place and place.is_at(region.id, offset):
                    lane.note_rewrite(self.placement.move(record, lane))
                    self.eviction.note_rescue(size)
                    rescued_bytes += size
            if lane.sealed:
                lane.write_one()
        if durably and rescued_bytes:
            lane.write_all()
        return rescued_bytes
