"""The two pools as one store on the device: what leaves it next, with what, and its recovery.

Short-lived objects have a pool of their own, whose groups leave ahead of older ones in the other.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import repeat
from operator import attrgetter
from typing import Any

from zcachefs.gc.owner import freshness, oldest_first
from zcachefs.policies.catalog import Stamped
from zcachefs.policies.protocol import Environment, Recovered
from zcachefs.policies.records import Record
from zcachefs.policies.setgroup.group import Group
from zcachefs.policies.setgroup.layout import Layout
from zcachefs.policies.setgroup.packed import PackedLayout
from zcachefs.policies.setgroup.pool import Pool
from zcachefs.policies.small.census import Census, Recount
from zcachefs.policies.small.expiries import Tally
from zcachefs.policies.small.runs import RECORDS, Run, fresh_runs
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.checkpoint import Section
from zcachefs.zstorage.zmap import Region

BRIEF_KIND, _BRIEF_LANE = 2, 1
_LAYOUTS = "layout", "brief_layout"
"""In a snapshot's state."""


class Pools:
    def __init__(self, env: Environment, layout: Layout) -> None:
        self._env = env
        self._storage = env.storage
        self.lasting = Pool(env, layout)
        self.brief = Pool(env, PackedLayout(env, BRIEF_KIND, _BRIEF_LANE))
        self.both = self.lasting, self.brief
        self.census = Census()

    def groups(self) -> list[Group]:
        return [group for pool in self.both for group in pool.groups]

    def oldest(self) -> list[Group]:
        """Of each pool that has any."""
        return [pool.groups[-1] for pool in self.both if pool.groups]

    def expire(self) -> None:
        if sum(pool.expire(self._env.now_ms) for pool in self.both):
            self.census.prune(self.groups())

    def add(self, pool: Pool, group: Group, records: Iterable[Record]) -> bool:
        """A new group, with its records in the order of their hashes. Returns as `adopt`."""
        self.census.watch(group, records, sum(each.objects for each in self.groups()))
        return self.adopt(*((group,) * (each is pool) + each.groups for each in self.both))

    def costs(self, zones: list[list[Region]]) -> list[float]:
        """FIFO: each pool's oldest zone is on offer, and any with nothing of ours."""
        firsts = [pool.firsts(zones) for pool in self.both]
        offers = [
            zip(its_firsts, oldest_first(its_firsts, partial(self._cost, pool, zones)), strict=True)
            for pool, its_firsts in zip(self.both, firsts, strict=True)
        ]
        return [
            min((cost for first, cost in both if first), default=0.0)
            for both in zip(*offers, strict=True)
        ]

    def adopt(self, lasting: tuple[Group, ...], brief: tuple[Group, ...]) -> bool:
        """Those that remain. True if any has left.

        A lasting group that leaves takes the older brief ones along, since it may hide them.
        """
        kept = self.lasting.remaining(lasting)
        last_gone = lasting[len(kept)].run.serial if len(kept) < len(lasting) else 0
        newer = tuple(group for group in brief if group.run.serial > last_gone)
        for group in brief[len(newer) :]:
            self._env.counters.departed["evicted"] += group.objects
        self.brief.adopt(self.brief.remaining(newer))  # First, for readers that take no lock.
        self.lasting.adopt(kept)
        if has_lost := len(kept) + len(self.brief.groups) < len(lasting) + len(brief):
            self.census.prune(self.groups())
        return has_lost

    def survey(self) -> Iterator[Stamped]:
        """Stamped with its group's first region, so a lost one covers every older group too."""
        is_found = True  # Up to a group that has lost pages, at which a lookup may stop.
        runs = (group.run for group in self.groups())
        for run in sorted(runs, key=attrgetter("serial"), reverse=True):
            is_found = is_found and run.is_whole(self._storage)
            stamp = run.regions[0] if is_found else 0
            for page in run.pages(self._storage):
                yield from zip(page.records(self._env.hasher), repeat(stamp))

    def snapshot(self, unfinished_after: int | None) -> tuple[dict[str, Any], Section]:
        """A state and its blobs. The regions after that one are of a group being written."""
        (groups, blobs), (brief, brief_blobs) = (pool.snapshot() for pool in self.both)
        state: dict[str, Any] = {"groups": groups, "brief": brief}
        blobs = [*blobs, *brief_blobs]
        for name, pool in zip(_LAYOUTS, self.both, strict=True):
            state[name], its_blobs = pool.layout.snapshot()
            blobs += its_blobs
        if unfinished_after is not None:
            state["unfinished_after"] = unfinished_after
        return state, [*blobs, self.census.dump(self.groups())]

    def restored(
        self, state: dict[str, Any], blobs: Iterator[bytes], recovered: Recovered, voids: Voids
    ) -> tuple[tuple[Group, ...], tuple[Group, ...]]:
        """The groups to adopt: the snapshot's, and those written since."""
        lasting = self.lasting.restored(state["groups"], blobs)
        brief = self.brief.restored(state.get("brief", []), blobs)
        for name, pool in zip(_LAYOUTS, self.both, strict=True):
            pool.layout.restore(state.get(name), blobs)
        replaced = (key_hash for _, key_hash, _ in recovered.invalidations)
        self.census.load(next(blobs, b""), lasting + brief, replaced)
        if "unfinished_after" in state:
            recovered = self._with_regions_after(int(state["unfinished_after"]), recovered)
        born = min((groups[0].born for groups in (lasting, brief) if groups), default=0)
        for pool, groups, kind in (self.brief, brief, BRIEF_KIND), (self.lasting, lasting, RECORDS):
            for run in fresh_runs(self._storage, recovered, kind):
                objects = sum(each.objects for each in lasting + brief)
                groups.insert(0, self._rebuild(pool, run, recovered, voids, objects))
                groups[0].born = born
        return tuple(lasting), tuple(brief)

    def _cost(self, pool: Pool, zones: list[list[Region]], at: int) -> float:
        valid_bytes = sum(map(pool.valid_bytes, zones[at]))
        is_mostly_dead = 4 * valid_bytes < self._storage.zones.capacity
        groups = self.oldest() if is_mostly_dead else pool.groups[-1:]
        return valid_bytes * freshness(self._storage, min(each.run.tick for each in groups))

    def _with_regions_after(self, region_id: int, recovered: Recovered) -> Recovered:
        """All that is on the device of a group that was being written at the checkpoint."""
        regions = sorted(self._storage.zmap.regions(), key=lambda region: region.id)
        ours = [each for each in regions if each.owner == self._env.owner and each.id > region_id]
        return replace(recovered, fresh=[(region, 0) for region in ours])

    def _rebuild(
        self, pool: Pool, run: Run, recovered: Recovered, voids: Voids, other_objects: int
    ) -> Group:
        tally, recount = Tally(self._env.now_ms), Recount(voids)

        def visit(records: list[Record]) -> None:
            voids.add_overtaken(records, recovered)
            tally.add(recount.add(records))
            if pool is self.lasting:  # A brief version may leave before the one that it voids.
                voids.lift_for(records)

        group = pool.layout.rebuild(run, visit)
        group.objects, group.live_bytes = recount.objects, recount.live_bytes
        group.expiries = tally.expiries(group.objects, group.live_bytes)
        self.census.watch(group, recount.sample, other_objects)
        return group
