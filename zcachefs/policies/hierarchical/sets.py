"""The sets, as pages in a log-structured store.

A subset's page has an *address*, made of its region's slot and its place there. 0 is no page.

A hot subset may *hide* older versions in the cold ones. If it does and cannot be read, no key that
its filter has is looked for in those.
"""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from zcachefs.errors import NoSpaceError
from zcachefs.policies.hierarchical.set_index import SetIndex
from zcachefs.policies.hierarchical.shape import SPARE_SLOTS, Shape
from zcachefs.policies.hierarchical.stamps import Entry, Stamps
from zcachefs.policies.protocol import Environment, Recovered
from zcachefs.policies.records import STORE_SPACE, TOMBSTONE, Record
from zcachefs.policies.small.pages import PAYLOAD_BYTES, Page, encode_page
from zcachefs.policies.small.runs import BYTES_A_REGION, read_page, scan_region
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.counters import WriteCause
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.storage import Stream

HIDDEN_SHIFT = 20
"""A page's `note`, from this bit up, is how many of its records hide one."""

_KIND = 1
_FULL_SHARE = 0.8
_LEAST_DEAD_SHARE = 0.005
"""Of a zone, for cleaning to be worth it."""


class Update(NamedTuple):
    subset: int
    content: list[Record] | bytes
    """Bytes for a page that is only moved."""
    objects: int
    size_bytes: int
    note: int
    replaces: Page | None


@dataclass(slots=True)
class Slot:
    """A region of subsets, under the small number by which addresses know it."""

    number: int
    region: int
    lane: int
    pages: int = 0
    objects: int = 0
    live_bytes: int = 0
    hidden: int = 0
    """The objects in other slots that its records hide."""


def _live_pages(slots: list[Slot]) -> int:
    return sum([slot.pages for slot in slots])


class Sets:
    def __init__(self, env: Environment, shape: Shape) -> None:
        self._env = env
        self._storage = env.storage
        self._slot_pages = shape.slot_pages
        self.shape = shape
        self.slots: list[Slot | None] = [None] * shape.slot_count
        self.by_region: dict[int, Slot] = {}
        widths = shape.address_bits, shape.hit_bits, shape.blooms[0], shape.blooms[1]
        self.index = SetIndex(shape.set_count, shape.subsets, *widths)
        self._newest: dict[int, int] = {}
        """By lane, the slot that was last written."""

    @property
    def memory_bytes(self) -> int:
        return self.index.memory_bytes + len(self.by_region) * (BYTES_A_REGION + 100)

    @property
    def is_short_of_slots(self) -> bool:
        return len(self.slots) - len(self.by_region) < SPARE_SLOTS

    @property
    def is_full(self) -> bool:
        """Nearly so, by the objects of the average size that fit a page."""
        objects, live_bytes = self.counts()
        objects_a_page = max(PAYLOAD_BYTES * objects // max(live_bytes, 1), 1)
        return objects > _FULL_SHARE * objects_a_page * self.shape.set_count * self.shape.subsets

    def counts(self, hidden: int = 0) -> tuple[int, int]:
        """The objects and their bytes, less those hidden here and so many more."""
        objects = live_bytes = 0
        for slot in self.by_region.values():
            objects += slot.objects
            live_bytes += slot.live_bytes
            hidden += slot.hidden
        left = max(objects - max(hidden, 0), 0)
        return left, max(live_bytes * left // max(objects, 1), 0)

    def by_zone(self) -> dict[int, list[Slot]]:
        zones: dict[int, list[Slot]] = {}
        for slot in self.by_region.values():
            if region := self._storage.zmap.get(slot.region):
                zones.setdefault(region.zone, []).append(slot)
        return zones

    def held_bytes(self) -> int:
        """All of their zones, less the room in those being written."""
        zones, held = self._storage.zones, self.by_zone()
        room_bytes = sum(map(zones.room, held.keys() & self._being_written()))
        return len(held) * zones.capacity - room_bytes

    def best_to_clean(self) -> list[Slot]:
        """The slots of the zone with the fewest live pages, if any is worth it.

        Weighing age too, as LFS does, shifts spare space between hot and cold, and writes more.
        """
        being_written = self._being_written()
        on_offer = [slots for zone, slots in self.by_zone().items() if zone not in being_written]
        best = min(on_offer, key=_live_pages, default=[])
        return best if _live_pages(best) < (1 - _LEAST_DEAD_SHARE) * self.shape.zone_pages else []

    def page_count(self, slot: Slot) -> int:
        """Dead ones too."""
        region = self._storage.zmap.get(slot.region)
        return region.length // PAGE_BYTES if region else 0

    def page_of(self, subset: int) -> Page | None:
        """None for one that is empty or cannot be read."""
        address = self.index.address(subset)
        number, index = divmod(address - 1, self._slot_pages)
        slot = self.slots[number] if address else None
        page = read_page(self._storage, slot.region, index) if slot else None
        return page if page and page.kind == _KIND and page.number == subset else None

    def find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        """The key's newest record, even a tombstone."""
        for subset in self.index.holders(key_hash):
            if (page := self.page_of(subset)) is None:
                if self.index.hides(subset // self.shape.subsets):
                    break
            elif found := page.find(space, name):
                if use:
                    self.index.note_hit(subset, found[1])
                return found[0]
        return None

    def has_object(self, key_hash: int) -> bool:
        for page in filter(None, map(self.page_of, self.index.holders(key_hash))):
            for record in page.records(self._env.hasher, key_hash, key_hash):
                return not record.flags & TOMBSTONE
        return False

    def live_pages(self, slot: Slot, first: int, count: int) -> list[Page]:
        base = 1 + slot.number * self._slot_pages
        return [
            page
            for index, page in scan_region(self._storage, slot.region, first, first + count)
            if page.kind == _KIND and self.index.address(page.number) == base + index
        ]

    def write(self, updates: list[Update], cause: WriteCause) -> tuple[int, list[int]]:
        """Returns what `publish` needs. Until then the old pages stand."""
        stamp, addresses = self._storage.sequence.take(), [0] * len(updates)
        lanes = [self.shape.lane_of(each.subset) for each in updates]
        for lane in range(self.shape.lanes):
            rest = [at for at, its_lane in enumerate(lanes) if its_lane == lane]
            while rest:
                number, offset, room = self._place_in(lane)
                now, rest = rest[:room], rest[room:]
                self._append(number, offset, room, [updates[at] for at in now], stamp, cause)
                for index, at in enumerate(now, offset):
                    addresses[at] = 1 + number * self._slot_pages + index
        return stamp, addresses

    def publish(self, updates: list[Update], stamp: int, addresses: list[int]) -> None:
        """A merge's cold subsets come just before their hot one. Lock held."""
        pending, is_merge = self._storage.journal.pending, False
        for update, address in zip(updates, addresses, strict=True):
            self._discount(update.subset, update.replaces)
            hidden = update.note >> HIDDEN_SHIFT
            self._count(address, update.objects, update.size_bytes, hidden)
            if hidden:
                pending.invalidate(STORE_SPACE, update.subset + Entry.HIDES, stamp)
            self._set_hides(update.subset, hidden > 0)
            if isinstance(update.content, bytes):
                self.index.move(update.subset, address)
                pending.invalidate(STORE_SPACE, update.subset + Entry.COPIED, stamp)
            else:
                self.index.place(update.subset, address, update.content)
                is_cold = self.shape.lane_of(update.subset) > 0
                if not is_cold:
                    entry = Entry.MERGED if is_merge else Entry.WRITTEN
                    pending.invalidate(STORE_SPACE, update.subset + entry, stamp)
                is_merge = is_cold

    def forget(self, slot: Slot) -> None:
        self.slots[slot.number] = None
        del self.by_region[slot.region]
        if slot.pages:
            self._env.counters.departed["dropped"] += max(slot.objects, 0)
            self._take_census()

    def state(self) -> list[Any]:
        return [s and (s.region, s.lane, s.objects, s.live_bytes, s.hidden) for s in self.slots]

    def blobs(self) -> Iterator[bytes]:
        """They may be of a later time than `state`, since `catch_up` redoes all that follows it."""
        return map(self.index.dump, range(self.index.chunk_count))

    def restore(self, state: list[Any], blobs: Iterator[bytes], is_format_1: bool) -> None:
        rows = b""
        for number in range(self.index.chunk_count):
            if is_format_1:  # It has the rows of all the sets, cut at other places.
                size = self.index.rows_bytes(number)
                while len(rows) < size:
                    rows += next(blobs)
                blob, rows = rows[:size], rows[size:]
            else:
                blob = next(blobs)
            self.index.load(number, blob)
        for number, saved in enumerate(state):
            if saved and self._storage.zmap.get(saved[0]):
                region, lane, *counts = map(int, saved)
                self._occupy(Slot(number, region, lane, 0, *counts))
        self._take_census()

    def catch_up(self, recovered: Recovered, stamps: Stamps, voids: Voids) -> None:
        """Empty each subset written since the checkpoint, then look for its latest page."""
        for subset in stamps.subsets():
            self._discount(subset, None)
            self._set_hides(subset, stamps.hides(subset))
            self.index.lose(subset)
        for region, start in recovered.fresh:
            for index, page in scan_region(self._storage, region.id, start // PAGE_BYTES):
                if page.kind != _KIND:
                    break
                is_latest = page.serial == stamps.latest(page.number)
                if is_latest and (number := self._slot_for(region.id, page)) >= 0:
                    address = 1 + number * self._slot_pages + index
                    records = page.records(self._env.hasher)
                    voids.lift_for(records)
                    self._discount(page.number, page)
                    self._count(address, page.ordinal, page.used_bytes, page.note >> HIDDEN_SHIFT)
                    self.index.place(page.number, address, records)

    def _slot_for(self, region_id: int, page: Page) -> int:
        if region_id in self.by_region:
            return self.by_region[region_id].number
        if None not in self.slots:
            return -1
        return self._occupy(
            Slot(self.slots.index(None), region_id, self.shape.lane_of(page.number))
        )

    def _occupy(self, slot: Slot) -> int:
        number = slot.number
        self.slots[number] = self.by_region[slot.region] = slot
        rival = self.slots[self._newest.get(slot.lane, number)]
        if rival is None or rival.lane != slot.lane or rival.region <= slot.region:
            self._newest[slot.lane] = number
        return number

    def _place_in(self, lane: int) -> tuple[int, int, int]:
        """The slot to write, the pages that it has, and how many more it takes."""
        storage = self._storage
        stream = self._stream(lane)
        room = storage.room(stream) // PAGE_BYTES
        number = self._newest.get(lane, 0)
        slot = self.slots[number]
        region = storage.zmap.get(slot.region) if slot and slot.lane == lane else None
        if region and storage.can_extend(stream, region, PAGE_BYTES):
            pages = region.length // PAGE_BYTES
            if pages < min(self._slot_pages, storage.zones.capacity // PAGE_BYTES):
                return number, pages, min(room, self._slot_pages - pages)
        with self._env.lock:
            for slot in [each for each in self.by_region.values() if self._is_gone(each)]:
                self.forget(slot)
            if None not in self.slots:
                raise NoSpaceError(f"the sets of {storage.device.path} lie in too many pieces")
            number = self._occupy(Slot(self.slots.index(None), storage.new_region_id(), lane))
        return number, 0, min(room, self._slot_pages)

    def _is_gone(self, slot: Slot) -> bool:
        """A failed write never made its region, or did away with it."""
        return self._storage.zmap.get(slot.region) is None

    def _append(
        self,
        number: int,
        offset: int,
        room: int,
        updates: list[Update],
        stamp: int,
        cause: WriteCause,
    ) -> None:
        storage, slot = self._storage, self.slots[number]
        assert slot is not None
        pages = [
            encode_page(
                storage.salt, _KIND, stamp, each.subset, each.objects, each.note, each.content
            )
            for each in updates
        ]
        storage.append(
            self._stream(slot.lane),
            slot.region,
            bytearray().join(page for page, _ in pages),
            len(pages) * PAGE_BYTES,
            offset=offset * PAGE_BYTES,
            region_bytes=(offset + room) * PAGE_BYTES,
            cause=cause,
            slack_bytes=sum(slack_bytes for _, slack_bytes in pages),
        )

    def _set_hides(self, subset: int, hides: bool) -> None:
        number, place = divmod(subset, self.shape.subsets)
        if not place:
            self.index.set_hides(number, hides)

    def _count(
        self, address: int, objects: int, size_bytes: int, hidden: int, sign: int = 1
    ) -> None:
        if slot := self.slots[(address - 1) // self._slot_pages]:
            slot.pages += sign
            slot.objects += sign * objects
            slot.live_bytes += sign * size_bytes
            slot.hidden += sign * hidden

    def _discount(self, subset: int, page: Page | None) -> None:
        """A subset's `ordinal` is its number of objects. Without the page, take the average."""
        address = self.index.address(subset)
        if address and (slot := self.slots[(address - 1) // self._slot_pages]):
            pages = max(slot.pages, 1)
            objects = page.ordinal if page else slot.objects // pages
            size_bytes = page.used_bytes if page else slot.live_bytes // pages
            hidden = page.note >> HIDDEN_SHIFT if page else slot.hidden // pages
            self._count(address, objects, size_bytes, hidden, -1)

    def _being_written(self) -> set[int | None]:
        return {self._stream(lane).zone for lane in range(self.shape.lanes)}

    def _stream(self, lane: int) -> Stream:
        return self._storage.stream(self._env.owner, 1 + lane)

    def _take_census(self) -> None:
        lengths = array("Q", [self.page_count(slot) if slot else 0 for slot in self.slots])
        counts = array("Q", bytes(8 * len(lengths)))
        self.index.census(self._slot_pages, lengths, counts)
        for slot in self.by_region.values():
            slot.pages = counts[slot.number]
