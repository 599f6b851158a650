"""Rewrites sets with the objects that wait for them in the log, many sets to a write."""

from collections.abc import Callable, Iterable, Sequence

from zcachefs.policies.hashes import hashes_of
from zcachefs.policies.hierarchical import rrip
from zcachefs.policies.hierarchical.log import Log, Name, Waiting
from zcachefs.policies.hierarchical.sets import HIDDEN_SHIFT, Sets, Update
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.small.buffers import HIT, SHADOWS
from zcachefs.policies.small.pages import PAYLOAD_BYTES, Page
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.counters import WriteCause

_ALL = 1 << 30
_MOST_WRITES, _SATURATED = 0xFF, 0x100
"""In a hot subset's `note`: its writes since the last merge, and whether that left objects over."""
_MOST_HIDERS_SHARE = 0.6
"""Of a hot subset. Beyond that, new objects would have too little time to be read."""


class Packer:
    """One batch: `rewrite` or `copy` some sets, each at most once, then `finish`.

    New objects enter the hot subset. A *merge* rewrites the cold ones too, and gives them the best
    objects. Until then a record in the hot subset that hides one there has the `SHADOWS` flag and
    stays, if only as a tombstone: so updates leave the cold subsets to last equally long, which is
    what lets them do with little spare space.
    """

    def __init__(
        self, env: Environment, log: Log, sets: Sets, voids: Voids, dropped_spaces: Iterable[int]
    ) -> None:
        self._env = env
        self._shape = sets.shape
        self._log = log
        self._sets = sets
        self._voids = voids
        self._dropped_spaces = set(dropped_spaces)
        self._fifo = env.options["eviction"] == "fifo"
        self._now_ms = env.now_ms
        self._consumed: list[tuple[int, Waiting, list[tuple[int, int]], list[Name]]] = []
        self._read: dict[int, Page | None] = {}
        self._left_over: list[Record] = []
        self._expired = 0
        self.is_full = sets.is_full
        self.updates: list[Update] = []
        self.taken_bytes = 0
        """From the log."""

    def copy(self, page: Page) -> None:
        counts = page.ordinal, page.used_bytes
        self.updates.append(Update(page.number, page.payload, *counts, page.note, page))

    def may_hold(self, records: list[Record]) -> bool:
        """Whether the sets have a version of any of these keys; True if that cannot be told."""
        holders = self._sets.index.holders
        return any(self._holds(subset, r) for r in records for subset in holders(r.key_hash))

    def rewrite(self, number: int, waiting: Waiting, moved: Sequence[Page] = ()) -> None:
        """`moved` are the subsets that GC is moving, which must be among those written."""
        hot, index = number * self._shape.subsets, self._sets.index
        self._read.update((page.number, page) for page in moved)
        voids = self._voids.between(*hashes_of(number, self._shape.set_count), _ALL)
        newest = {(record.space, record.name): record for record in self._load(hot)}
        hiding = {name for name, record in newest.items() if record.flags & SHADOWS}
        for name in hiding:
            newest[name].flags ^= SHADOWS
        replaced = self._supersede(waiting, newest, hiding)
        self._consumed.append((number, waiting, voids, replaced))
        resident = self._sound(newest.values(), waiting, voids)
        incoming = self._sound(waiting.records, waiting, voids)
        for record in incoming:
            record.flags = rrip.NEAR if record.flags & HIT else rrip.LONG
        self.taken_bytes += rrip.size_of(incoming)
        newest |= {(record.space, record.name): record for record in waiting.records}
        hiders = [_hider(newest[name], resident + incoming) for name in sorted(hiding)]

        page = self._page_of(hot)
        note = page.note if page else 0
        note = note & _SATURATED | min((note & _MOST_WRITES) + 1, _MOST_WRITES)
        is_lost = page is None and index.hides(number)
        if self._shape.subsets > 1 and (
            (moved and moved[0].number != hot)
            or (voids or waiting.lost_tags or is_lost)
            or self._is_merge_due(note, resident + incoming, hiders)
        ):
            subsets = [resident]
            for cold in range(hot + 1, hot + self._shape.subsets):
                records = [r for r in self._load(cold) if (r.space, r.name) not in newest]
                if is_lost:
                    records = [each for each in records if not index.may_hold(hot, each.key_hash)]
                subsets.append(self._sound(records, waiting, voids))
            best = self._fill_colds(hot, rrip.ranked(subsets, incoming, fifo=self._fifo))
            self._fill_hot(hot, best, [], _SATURATED * (rrip.size_of(best) > PAYLOAD_BYTES))
        else:
            best = rrip.ranked([resident], incoming, fifo=self._fifo)
            self._fill_hot(hot, best, hiders, note)

    def finish(
        self, cause: WriteCause, on_change: Callable[[], None], rescue: Callable[[Record], bool]
    ) -> None:
        """The sets are in place before the log lets go, so a reader finds a key in one of them.

        Until the sets are full, what one has no room for is offered to `rescue`, with the lock.
        """
        if not self.updates:
            return
        stamp, addresses = self._sets.write(self.updates, cause)
        with self._env.lock:
            on_change()
            rescued = 0 if self.is_full else sum(map(rescue, self._left_over))
            self._sets.publish(self.updates, stamp, addresses)
            for number, waiting, voids, replaced in self._consumed:
                self._log.consume(number, waiting, replaced)
                for key_hash, version in voids:
                    self._voids.lift(key_hash, version)
            on_change()
        self._env.counters.departed["evicted"] += len(self._left_over) - rescued
        self._env.counters.departed["expired"] += self._expired
        self._env.storage.journal.commit_if_due()

    def _page_of(self, subset: int) -> Page | None:
        if subset not in self._read:
            self._read[subset] = self._sets.page_of(subset)
        return self._read[subset]

    def _load(self, subset: int) -> list[Record]:
        records = page.records(self._env.hasher) if (page := self._page_of(subset)) else []
        rrip.promote(records, self._sets.index.hits(subset))
        return records

    def _holds(self, subset: int, record: Record) -> bool:
        page = self._page_of(subset)
        return page is None or page.find(record.space, record.name) is not None

    def _supersede(
        self, waiting: Waiting, in_hot: dict[Name, Record], hiding: set[Name]
    ) -> list[Name]:
        """Take the waiting keys out of the hot subset, and note those that the cold ones have.

        Returns those that had an object in the set.
        """
        index, replaced = self._sets.index, []
        for record in waiting.records:
            name, cold = (record.space, record.name), index.cold_of(record.key_hash)
            if older := in_hot.pop(name, None):
                replaced += [name] * (not older.flags & TOMBSTONE)
            elif (
                self._shape.subsets > 1
                and index.may_hold(cold, record.key_hash)
                and self._holds(cold, record)
            ):
                replaced.append(name)
                hiding.add(name)
        return replaced

    def _is_merge_due(self, note: int, objects: list[Record], hiders: list[Record]) -> bool:
        """Only when the hot subset overflows; until the sets are full, whenever that may help."""
        if rrip.size_of({*objects, *hiders}) <= PAYLOAD_BYTES:
            return False
        is_choked = rrip.size_of(hiders) > _MOST_HIDERS_SHARE * PAYLOAD_BYTES
        has_room = not (self.is_full or note & _SATURATED)
        return note & _MOST_WRITES >= self._env.options["merge_every"] or has_room or is_choked

    def _fill_colds(self, hot: int, best: list[Record]) -> list[Record]:
        """Returns the rest, in their order."""
        suitors: dict[int, list[Record]] = {}
        for record in best:
            suitors.setdefault(self._sets.index.cold_of(record.key_hash), []).append(record)
        placed: set[Record] = set()
        for cold in range(hot + 1, hot + self._shape.subsets):
            kept, _ = rrip.fill(suitors.get(cold, ()))
            placed.update(kept)
            self._add(cold, kept, len(kept), 0)
        return [record for record in best if record not in placed]

    def _fill_hot(self, hot: int, best: list[Record], hiders: list[Record], note: int) -> None:
        others = [record for record in best if record not in hiders] if hiders else best
        kept, left_over = rrip.fill(others, PAYLOAD_BYTES - rrip.size_of(hiders))
        self._left_over += left_over
        for record in hiders:
            record.flags |= SHADOWS
        objects = len(kept) + len(best) - len(others)
        self._add(hot, kept + hiders, objects, len(hiders) << HIDDEN_SHIFT | note)

    def _sound(
        self, records: Iterable[Record], waiting: Waiting, voids: list[tuple[int, int]]
    ) -> list[Record]:
        """The objects among them that are still to be had."""
        objects, now_ms = [each for each in records if not each.flags & TOMBSTONE], self._now_ms
        sound = [each for each in objects if not 0 < each.expires_ms <= now_ms]
        self._expired += len(objects) - len(sound)
        if self._dropped_spaces:
            sound = [each for each in sound if each.space not in self._dropped_spaces]
        if voids or waiting.lost_tags:
            sound = [
                each
                for each in sound
                if each.key_hash & 255 not in waiting.lost_tags
                and not self._voids.covers(each.key_hash, each.version)
            ]
        return sound

    def _add(self, subset: int, records: list[Record], objects: int, note: int) -> None:
        counts = objects, rrip.size_of(records)
        self.updates.append(Update(subset, records, *counts, note, self._page_of(subset)))


def _hider(newest: Record, objects: list[Record]) -> Record:
    """Itself, or a tombstone if it is not among the objects."""
    if newest in objects:
        return newest
    return Record(newest.space, newest.key_hash, newest.name, b"", newest.version, flags=TOMBSTONE)
