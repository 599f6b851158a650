"""The sets, as pages in a log-structured store. Subset `lanes * n + 1` is set n's cold one.

Each write of a subset is journalled with its stamp. So recovery believes only the latest page, and
empties a subset whose latest page is lost rather than fall back on an older one.
"""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from zcachefs.errors import NoSpaceError
from zcachefs.policies.hierarchical.set_index import SetIndex
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.protocol import Environment, Recovered
from zcachefs.policies.records import STORE_SPACE, Record
from zcachefs.policies.small.pages import PAYLOAD_BYTES, Page, encode_page
from zcachefs.policies.small.runs import BYTES_A_REGION, MAX_REGION_PAGES, read_page, scan_region
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.counters import WriteCause
from zcachefs.zstorage.device import PAGE_BYTES

COPIED = 1 << 40
"""Added to a subset's number in the journal when its page was only moved."""

_KIND = 1
_RECORD_OVERHEAD_BYTES = 28
_BLOOM_BITS_AN_OBJECT = {1: 3.3, 2: 4.9}
"""By the subsets to a set: a miss asks each one's filter."""
_HIT_BITS_AN_OBJECT = 0.8
_SPARE_SLOTS = 8
_BLOB_BYTES = 1 << 16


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

    region: int
    lane: int
    pages: int = 0
    objects: int = 0
    live_bytes: int = 0


class Sets:
    def __init__(self, env: Environment, shape: Shape) -> None:
        self._env = env
        self._storage = storage = env.storage
        self._lanes = shape.lanes
        zone_pages = storage.device.geometry.zone_capacity // PAGE_BYTES
        self._slot_pages = min(zone_pages, MAX_REGION_PAGES)
        slot_count = (shape.set_zones * 5 // 4) * -(-zone_pages // self._slot_pages)
        self.slots: list[Slot | None] = [None] * (slot_count + 2 * _SPARE_SLOTS)
        self.by_region: dict[int, Slot] = {}
        objects = PAYLOAD_BYTES / (env.options["object_size"] + _RECORD_OVERHEAD_BYTES)
        bloom_bits = _BLOOM_BITS_AN_OBJECT[shape.lanes]
        address_bits = (len(self.slots) * self._slot_pages).bit_length()
        self.address_bytes = shape.set_count * shape.lanes * address_bits // 8
        self.index = SetIndex(
            shape.set_count * shape.lanes,
            address_bits,
            min(round(objects * _HIT_BITS_AN_OBJECT), 56) * (env.options["eviction"] == "rrip"),
            round(objects * bloom_bits),
            round(bloom_bits * 0.69),
        )
        self._newest: dict[int, int] = {}
        """By lane, the slot that was last written."""

    @property
    def memory_bytes(self) -> int:
        return len(self.index.data) + len(self.by_region) * (BYTES_A_REGION + 100)

    @property
    def is_short_of_slots(self) -> bool:
        return len(self.slots) - len(self.by_region) < _SPARE_SLOTS

    def page_at(self, subset: int, address: int) -> Page | None:
        number, index = divmod(address - 1, self._slot_pages)
        slot = self.slots[number] if address else None
        page = read_page(self._storage, slot.region, index) if slot else None
        return page if page and page.kind == _KIND and page.number == subset else None

    def page_of(self, subset: int) -> Page | None:
        """None for one that is empty or cannot be read."""
        return self.page_at(subset, self.index.address(subset))

    def live_pages(self, slot: Slot) -> Iterator[Page]:
        base = 1 + self.slots.index(slot) * self._slot_pages
        for index, page in scan_region(self._storage, slot.region):
            if page.kind == _KIND and self.index.address(page.number) == base + index:
                yield page

    def write(self, updates: list[Update], cause: WriteCause) -> tuple[int, list[int]]:
        """Returns what `publish` needs. Until then the old pages stand."""
        stamp, addresses = self._storage.sequence.take(), [0] * len(updates)
        for lane in range(self._lanes):
            rest = [at for at, each in enumerate(updates) if each.subset % self._lanes == lane]
            while rest:
                number, offset, room = self._place_in(lane)
                now, rest = rest[:room], rest[room:]
                self._append(number, offset, room, [updates[at] for at in now], stamp, cause)
                for index, at in enumerate(now, offset):
                    addresses[at] = 1 + number * self._slot_pages + index
        return stamp, addresses

    def publish(self, updates: list[Update], stamp: int, addresses: list[int]) -> None:
        """Lock held."""
        pending = self._storage.journal.pending
        for update, address in zip(updates, addresses, strict=True):
            self._discount(update.subset, update.replaces)
            self._count(address, update.objects, update.size_bytes)
            if isinstance(update.content, bytes):
                self.index.move(update.subset, address)
                pending.invalidate(STORE_SPACE, update.subset + COPIED, stamp)
            else:
                self.index.place(update.subset, address, update.content)
                pending.invalidate(STORE_SPACE, update.subset, stamp)

    def forget(self, slot: Slot) -> None:
        self.slots[self.slots.index(slot)] = None
        del self.by_region[slot.region]
        if slot.pages:
            self._env.counters.departed["dropped"] += max(slot.objects, 0)
            self._take_census()

    def state(self) -> list[Any]:
        return [
            slot and (slot.region, slot.lane, slot.objects, slot.live_bytes) for slot in self.slots
        ]

    def blobs(self) -> Iterator[bytes]:
        data = self.index.data
        return (bytes(data[at : at + _BLOB_BYTES]) for at in range(0, len(data), _BLOB_BYTES))

    def restore(self, state: list[Any], blobs: Iterator[bytes]) -> None:
        data = memoryview(self.index.data)
        for at in range(0, len(data), _BLOB_BYTES):
            data[at : at + _BLOB_BYTES] = next(blobs)
        for number, saved in enumerate(state):
            if saved and self._storage.zmap.get(saved[0]):
                region, lane, objects, live_bytes = map(int, saved)
                self._occupy(number, Slot(region, lane, 0, objects, live_bytes))
        self._take_census()

    def catch_up(self, recovered: Recovered, voids: Voids) -> None:
        stamps = recovered.invalidations
        for space, key, _ in stamps:
            if space == STORE_SPACE:
                self._discount(key % COPIED, None)
                self.index.place(key % COPIED, 0, [])
        for region, start in recovered.fresh:
            for index, page in scan_region(self._storage, region.id, start // PAGE_BYTES):
                if page.kind != _KIND:
                    break
                latest = max(stamps.get(STORE_SPACE, page.number + each) for each in (0, COPIED))
                if page.serial == latest and (number := self._slot_for(region.id, page)) >= 0:
                    address = 1 + number * self._slot_pages + index
                    records = page.records(self._env.hasher)
                    voids.lift_for(records)
                    self._discount(page.number, page)
                    self._count(address, len(records), page.used_bytes)
                    self.index.place(page.number, address, records)

    def _slot_for(self, region_id: int, page: Page) -> int:
        for number in self._newest.values():
            if (slot := self.slots[number]) and slot.region == region_id:
                return number
        if region_id in self.by_region:
            return self.slots.index(self.by_region[region_id])
        if None not in self.slots:
            return -1
        return self._occupy(self.slots.index(None), Slot(region_id, page.number % self._lanes))

    def _occupy(self, number: int, slot: Slot) -> int:
        self.slots[number] = self.by_region[slot.region] = slot
        rival = self.slots[self._newest.get(slot.lane, number)]
        if rival is None or rival.lane != slot.lane or rival.region <= slot.region:
            self._newest[slot.lane] = number
        return number

    def _place_in(self, lane: int) -> tuple[int, int, int]:
        """The slot to write, the pages that it has, and how many more it takes."""
        storage = self._storage
        stream = storage.stream(self._env.owner, 1 + lane)
        room = storage.room(stream) // PAGE_BYTES
        number = self._newest.get(lane, 0)
        slot = self.slots[number]
        region = storage.zmap.get(slot.region) if slot and slot.lane == lane else None
        if region and storage.can_extend(stream, region, PAGE_BYTES):
            pages = region.length // PAGE_BYTES
            if pages < min(self._slot_pages, storage.zones.capacity // PAGE_BYTES):
                return number, pages, min(room, self._slot_pages - pages)
        with self._env.lock:  # Regions that a failed write never made, or did away with.
            for slot in [each for each in self.by_region.values() if self._is_gone(each)]:
                self.forget(slot)
        if None not in self.slots:
            raise NoSpaceError(f"the sets of {storage.device.path} lie in too many pieces")
        number = self._occupy(self.slots.index(None), Slot(storage.new_region_id(), lane))
        return number, 0, min(room, self._slot_pages)

    def _is_gone(self, slot: Slot) -> bool:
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
            storage.stream(self._env.owner, 1 + slot.lane),
            slot.region,
            bytearray().join(page for page, _ in pages),
            len(pages) * PAGE_BYTES,
            offset=offset * PAGE_BYTES,
            region_bytes=(offset + room) * PAGE_BYTES,
            cause=cause,
            slack_bytes=sum(slack_bytes for _, slack_bytes in pages),
        )

    def _count(self, address: int, objects: int, size_bytes: int, pages: int = 1) -> None:
        if slot := self.slots[(address - 1) // self._slot_pages]:
            slot.pages += pages
            slot.objects += objects
            slot.live_bytes += size_bytes

    def _discount(self, subset: int, page: Page | None) -> None:
        """A subset's `ordinal` is its number of records. Without the page, take the average."""
        address = self.index.address(subset)
        if address and (slot := self.slots[(address - 1) // self._slot_pages]):
            pages = max(slot.pages, 1)
            objects = page.ordinal if page else slot.objects // pages
            size_bytes = page.used_bytes if page else slot.live_bytes // pages
            self._count(address, -objects, -size_bytes, -1)

    def _take_census(self) -> None:
        regions = (slot and self._storage.zmap.get(slot.region) for slot in self.slots)
        lengths = array("Q", [region.length // PAGE_BYTES if region else 0 for region in regions])
        for slot, pages in zip(
            self.slots, self.index.census(self._slot_pages, lengths), strict=True
        ):
            if slot:
                slot.pages = pages
