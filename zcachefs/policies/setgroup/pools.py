"""The two pools as one store on the device: what leaves it next, with what, and its recovery.

Short-lived objects have a pool of their own, whose groups leave ahead of older ones in the other.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from operator import attrgetter
from typing import Any

from zcachefs.gc.owner import freshness
from zcachefs.policies.catalog import Stamped
from zcachefs.policies.protocol import Environment, Recovered
from zcachefs.policies.records import Record
from zcachefs.policies.setgroup.expiries import Tally
from zcachefs.policies.setgroup.group import Group, Layout
from zcachefs.policies.setgroup.packed import PackedLayout
from zcachefs.policies.setgroup.pool import Pool
from zcachefs.policies.small.runs import RECORDS, Run, fresh_runs
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.checkpoint import Section
from zcachefs.zstorage.zmap import Region

BRIEF_KIND, _BRIEF_LANE = 2, 1


class Pools:
    def __init__(self, env: Environment, layout: Layout) -> None:
        self._env = env
        self._storage = env.storage
        self.lasting = Pool(env, layout)
        self.brief = Pool(env, PackedLayout(env, BRIEF_KIND, _BRIEF_LANE))
        self.both = self.lasting, self.brief

    def groups(self) -> list[Group]:
        return [group for pool in self.both for group in pool.groups]

    def oldest(self) -> list[Group]:
        """Of each pool that has any."""
        return [pool.groups[-1] for pool in self.both if pool.groups]

    def expire(self) -> None:
        for pool in self.both:
            pool.expire(self._env.now_ms)

    def costs(self, zones: list[list[Region]]) -> list[float]:
        """FIFO: each pool's oldest zone is on offer, and any with nothing of ours."""
        firsts = [pool.firsts(zones) for pool in self.both]
        costs = [math.inf if any(both) else 0.0 for both in zip(*firsts, strict=True)]
        ticks = [group.run.tick for group in self.oldest()]
        for pool, its_firsts in zip(self.both, firsts, strict=True):
            if oldest := min(filter(None, its_firsts), default=0):
                at = its_firsts.index(oldest)
                valid_bytes = sum(map(pool.valid_bytes, zones[at]))
                is_mostly_dead = 4 * valid_bytes < self._storage.zones.capacity
                tick = min(ticks) if is_mostly_dead else pool.groups[-1].run.tick
                costs[at] = valid_bytes * freshness(self._storage, tick)
        return costs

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
        return len(kept) + len(self.brief.groups) < len(lasting) + len(brief)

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
        state = {"groups": groups, "brief": brief, "layout": self.lasting.layout.state()}
        if unfinished_after is not None:
            state["unfinished_after"] = unfinished_after
        return state, [*blobs, *brief_blobs]

    def restored(
        self, state: dict[str, Any], blobs: Iterator[bytes], recovered: Recovered, voids: Voids
    ) -> tuple[tuple[Group, ...], tuple[Group, ...]]:
        """The groups to adopt: the snapshot's, and those written since."""
        lasting = self.lasting.restored(state["groups"], blobs)
        brief = self.brief.restored(state.get("brief", []), blobs)
        self.lasting.layout.restore(state["layout"])
        if "unfinished_after" in state:
            recovered = self._with_regions_after(int(state["unfinished_after"]), recovered)
        born = min((groups[0].born for groups in (lasting, brief) if groups), default=0)
        for run in fresh_runs(self._storage, recovered, RECORDS):
            lasting.insert(0, self._rebuild(self.lasting, run, born, voids))
        for run in fresh_runs(self._storage, recovered, BRIEF_KIND):
            brief.insert(0, self._rebuild(self.brief, run, born, voids))
        return tuple(lasting), tuple(brief)

    def _with_regions_after(self, region_id: int, recovered: Recovered) -> Recovered:
        """All that is on the device of a group that was being written at the checkpoint."""
        regions = sorted(self._storage.zmap.regions(), key=lambda region: region.id)
        ours = [each for each in regions if each.owner == self._env.owner and each.id > region_id]
        return replace(recovered, fresh=[(region, 0) for region in ours])

    def _rebuild(self, pool: Pool, run: Run, born: int, voids: Voids) -> Group:
        tally = Tally(self._env.now_ms)

        def visit(records: list[Record]) -> None:
            tally.add(records)
            if pool is self.lasting:  # A brief version may leave before the one that it voids.
                voids.lift_for(records)

        group = pool.layout.rebuild(run, visit)
        group.born, group.expiries = born, tally.expiries(group.objects, group.live_bytes)
        return group
