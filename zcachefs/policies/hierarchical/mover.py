"""The two jobs that rewrite sets, each a few at a step so that no writer waits for long.

*Migration* empties the log's oldest segments into their sets. *Cleaning* is the sets' GC: it
empties a zone of their pages, and leaves the collector only to reset it.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import groupby

from zcachefs.policies.hierarchical.log import Log, Waiting
from zcachefs.policies.hierarchical.packer import Packer
from zcachefs.policies.hierarchical.sets import Sets, Slot
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.small.buffers import HIT
from zcachefs.policies.small.pages import Page
from zcachefs.policies.small.steps import Steps
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.counters import WriteCause
from zcachefs.zstorage.device import PAGE_BYTES

_PAGES_A_WRITE = 64
_SETS_A_STEP = 2048
"""Looked over. Few of them have an object in the oldest segments."""
_STEPS_A_ZONE_BEHIND = 32
"""That cleaning gets for each of migration's."""
_FAR_BEHIND_ZONES = 1
"""Then cleaning only copies, which always gains room but writes far more."""
_SHRUNK_FILL = 0.7
_RESCUED_SHARE = 0.5
"""Of what the sets take from the log, the most that goes back: or it could go round for ever."""
_MOST_RESCUE_BYTES = 1 << 20


class Mover:
    """Needs the turn. A job that fails starts afresh."""

    def __init__(
        self,
        env: Environment,
        log: Log,
        sets: Sets,
        voids: Voids,
        dropped_spaces: Iterable[int],
        on_change: Callable[[], None],
        readmit: Callable[[Record], bool],
    ) -> None:
        """`readmit` puts a record back in the buffers, if it can. It gets the lock."""
        self._env = env
        self._storage = env.storage
        self._shape = sets.shape
        self._log = log
        self._sets = sets
        self._packer = partial(Packer, env, log, sets, voids, dropped_spaces)
        self._on_change = on_change
        self._readmit = readmit
        self._pages_a_write = min(_PAGES_A_WRITE, sets.shape.zone_pages // 2)
        self._jobs: dict[Callable[[], Steps[None]], Steps[None]] = {}
        self._cleaned_share = self._excess_zones = 0.0
        self._rescue_bytes = 0.0
        self._cleaning_steps = 0
        self.migrated_bytes = 0
        """Of the log's, by the migration that is under way."""
        self.sets_share = 1.0
        """Of their space, what a full disk leaves them."""

    @property
    def has_work(self) -> bool:
        return self._excess_zones > 0 or self._must_migrate

    @property
    def _must_migrate(self) -> bool:
        return self._log.is_over or self._migrate in self._jobs

    def work(self) -> None:
        """The jobs take turns, and cleaning's are the longer the further it is behind."""
        is_due = self._cleaning_steps < self._excess_zones * _STEPS_A_ZONE_BEHIND
        self._cleaning_steps = self._cleaning_steps + 1 if is_due or not self._must_migrate else 0
        job = self._clean if self._cleaning_steps else self._migrate
        steps = self._jobs.pop(job, None) or job()
        for _ in steps:
            self._jobs[job] = steps
            break
        self._excess_zones = self._zones_to_gain()

    def move_out(self, slot: Slot) -> Steps[None]:
        """Kangaroo copies the live subsets. Under nest packing each takes its waiting objects."""
        subsets, sets_in_use = self._shape.subsets, self._sets_in_use()
        for first in range(0, self._sets.page_count(slot), self._pages_a_write):
            packer = self._packer()
            pages = self._sets.live_pages(slot, first, self._pages_a_write)
            # A merge writes more pages than it frees, so it needs zones to spare.
            may_nest = self._shape.nests and len(self._storage.zones.empty) > self._shape.lanes
            may_nest &= self._excess_zones < _FAR_BEHIND_ZONES
            pages.sort(key=lambda page: page.number)
            for number, moved in groupby(pages, lambda page: page.number // subsets):
                if number < sets_in_use:
                    self._move(number, list(moved), packer, may_nest)
            self._finish(packer, "gc")
            yield

    def _move(self, number: int, pages: list[Page], packer: Packer, may_nest: bool) -> None:
        """Cold subsets are merged even if nothing waits, or they would soon be written again."""
        if may_nest and (self._log.index.entries(number) or self._shape.lane_of(pages[0].number)):
            packer.rewrite(number, self._log.waiting(number), pages)
        else:
            for page in pages:
                packer.copy(page)

    def _zones_to_gain(self) -> float:
        """By cleaning. On a full disk that is for the collector, which may drop sets."""
        is_cleaning = self._clean in self._jobs
        held = self._sets.held_bytes() / self._storage.zones.capacity
        held -= self._cleaned_share * is_cleaning
        excess = held - (self._shape.set_zones + 1 - self._shape.lanes)
        can_gain = excess > 0 and (is_cleaning or self._sets.best_to_clean())
        return excess if can_gain and self.sets_share >= 1 else 0

    def _clean(self) -> Steps[None]:
        slots, self._cleaned_share = self._sets.best_to_clean(), 0
        step_count = sum(-(-self._sets.page_count(each) // self._pages_a_write) for each in slots)
        for slot in slots:
            for _ in self.move_out(slot):
                self._cleaned_share += 1 / step_count
                yield
            with self._env.lock:
                if self._sets.by_region.get(slot.region) is slot:
                    self._on_change()
                    self._storage.drop(slot.region)
                    self._sets.forget(slot)

    def _migrate(self) -> Steps[None]:
        """As late as possible, which lets the most objects gather for each set."""
        log, sets_in_use = self._log, self._sets_in_use()
        segments, size_bytes = log.oldest(), log.oldest_pages() * PAGE_BYTES
        number = self.migrated_bytes = 0
        while number < self._shape.set_count:
            packer = self._packer()
            start, end = number, min(number + _SETS_A_STEP, self._shape.set_count)
            while len(packer.updates) < self._pages_a_write and (
                (number := log.index.next_set(number, end, *segments)) < end
            ):
                self._take(number, packer, number < sets_in_use)
                number += 1
            self._finish(packer, "data")
            with self._env.lock:
                log.index.purge(start, number)
            self.migrated_bytes = size_bytes * number // self._shape.set_count
            yield
        with self._env.lock:
            self._on_change()
            log.drop(segments[1])
        self.migrated_bytes = 0

    def _take(self, number: int, packer: Packer, is_in_use: bool) -> None:
        waiting = self._log.waiting(number)
        least = (self._shape.threshold if packer.is_full else 1) if is_in_use else math.inf
        # Below the threshold too, if dropping a record would uncover an older version.
        if len(waiting.sources) >= least or waiting.lost_tags or packer.may_hold(waiting.records):
            packer.rewrite(number, waiting)
        else:
            self._readmit_hits(waiting)

    def _readmit_hits(self, waiting: Waiting) -> None:
        for record in waiting.records:
            if record.flags & HIT and not record.flags & TOMBSTONE:
                with self._env.lock:
                    self._readmit(record)

    def _finish(self, packer: Packer, cause: WriteCause) -> None:
        earned_bytes = self._rescue_bytes + packer.taken_bytes * _RESCUED_SHARE
        self._rescue_bytes = min(earned_bytes, _MOST_RESCUE_BYTES)
        packer.finish(cause, self._on_change, self._rescue)

    def _rescue(self, record: Record) -> bool:
        if record.size_bytes > self._rescue_bytes:
            return False
        self._rescue_bytes -= record.size_bytes
        return self._readmit(record)

    def _sets_in_use(self) -> float:
        share = self.sets_share
        return self._shape.set_count * (share * _SHRUNK_FILL if share < 1 else 1)
