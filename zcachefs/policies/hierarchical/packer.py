"""Rewrites sets with the objects that wait for them in the log, many sets to a write."""

from collections.abc import Callable

from zcachefs.policies.hierarchical import rrip
from zcachefs.policies.hierarchical.log import Log, Waiting
from zcachefs.policies.hierarchical.sets import Sets, Update
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.small.buffers import HIT
from zcachefs.policies.small.pages import PAYLOAD_BYTES, Page
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.counters import WriteCause

_ALL = 1 << 30


class Packer:
    """One batch: `rewrite` or `copy` some sets, each at most once, then `finish`.

    A key is in at most one subset of its set. A hot subset's `note` is how often it was written
    since the last merge, and above the lowest byte, how full the cold one is.
    """

    def __init__(self, env: Environment, shape: Shape, log: Log, sets: Sets, voids: Voids) -> None:
        self._env = env
        self._shape = shape
        self._log = log
        self._sets = sets
        self._voids = voids
        self._fifo = env.options["eviction"] == "fifo"
        self._now_ms = env.now_ms
        self._consumed: list[tuple[int, Waiting, list[tuple[int, int]]]] = []
        self._evicted = self._expired = 0
        self.updates: list[Update] = []

    def copy(self, page: Page) -> None:
        counts = page.ordinal, page.used_bytes
        self.updates.append(Update(page.number, page.payload, *counts, page.note, page))

    def may_hold(self, subset: int, records: list[Record]) -> bool:
        """Whether a subset has a version of any of these keys; True if that cannot be told."""
        sets = self._sets
        if not any(sets.index.locate(subset, record.key_hash) for record in records):
            return False
        page = sets.page_of(subset)
        return page is None or any(page.find(record.space, record.name) for record in records)

    def rewrite(self, number: int, waiting: Waiting, moved: Page | None = None) -> None:
        """`moved` is the subset that GC is moving, which must be among those written."""
        hot = number * self._shape.lanes
        voids = self._voids.between(*self._shape.hashes_of(number), _ALL)
        self._consumed.append((number, waiting, voids))
        superseded = {(record.space, record.name) for record in waiting.records}
        incoming = self._sound(
            [r for r in waiting.records if not r.flags & TOMBSTONE], waiting, voids
        )
        for record in incoming:
            record.flags = rrip.NEAR if record.flags & HIT else rrip.LONG

        def load(subset: int) -> tuple[Page | None, list[Record]]:
            page = moved if moved and moved.number == subset else self._sets.page_of(subset)
            records = page.records(self._env.hasher) if page else []
            rrip.promote(records, self._sets.index.hits(subset))
            records = [each for each in records if (each.space, each.name) not in superseded]
            return page, self._sound(records, waiting, voids)

        hot_page, resident = load(hot)
        cold_bytes, writes = divmod(hot_page.note + 1 if hot_page else 1, 256)
        excess = rrip.size_of(resident + incoming) - PAYLOAD_BYTES
        if self._shape.lanes == 2 and (
            writes >= self._env.options["merge_every"]
            or (moved and moved.number != hot)
            or (excess > 0 and cold_bytes < PAYLOAD_BYTES // 2)
            or voids
            or waiting.lost_tags
            or self.may_hold(hot + 1, waiting.records)
        ):
            cold_page, colder = load(hot + 1)
            best = rrip.ranked(resident + colder, incoming, 2 * PAYLOAD_BYTES, fifo=self._fifo)
            cold, best = rrip.fill(best)
            cold_bytes, writes = self._add(hot + 1, cold, 0, cold_page), 0
        else:
            best = rrip.ranked(resident, incoming, PAYLOAD_BYTES, fifo=self._fifo)
        kept, evicted = rrip.fill(best)
        self._evicted += len(evicted)
        self._add(hot, kept, cold_bytes << 8 | min(writes, 200), hot_page)

    def finish(self, cause: WriteCause, on_change: Callable[[], None]) -> None:
        """The sets are in place before the log lets go, so a reader finds a key in one of them."""
        if not self.updates:
            return
        stamp, addresses = self._sets.write(self.updates, cause)
        with self._env.lock:
            on_change()
            self._sets.publish(self.updates, stamp, addresses)
            for number, waiting, voids in self._consumed:
                self._log.consume(number, waiting)
                for key_hash, version in voids:
                    self._voids.lift(key_hash, version)
            on_change()
        self._env.counters.departed["evicted"] += self._evicted
        self._env.counters.departed["expired"] += self._expired
        self._env.storage.journal.commit_if_due()

    def _sound(
        self, records: list[Record], waiting: Waiting, voids: list[tuple[int, int]]
    ) -> list[Record]:
        now_ms, count = self._now_ms, len(records)
        records = [each for each in records if not 0 < each.expires_ms <= now_ms]
        self._expired += count - len(records)
        if voids or waiting.lost_tags:
            records = [
                each
                for each in records
                if each.key_hash & 255 not in waiting.lost_tags
                and not self._voids.covers(each.key_hash, each.version)
            ]
        return records

    def _add(self, subset: int, records: list[Record], note: int, old: Page | None) -> int:
        size_bytes = rrip.size_of(records)
        self.updates.append(Update(subset, records, len(records), size_bytes, note, old))
        return size_bytes
