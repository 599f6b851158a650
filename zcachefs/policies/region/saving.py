"""The region store in a checkpoint, and how it catches up with what was written after one."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import Any

from zcachefs.policies.protocol import Environment, Recovered
from zcachefs.policies.records import CHUNKED
from zcachefs.policies.region import lending, manifests
from zcachefs.policies.region.buffer import WriteBuffer
from zcachefs.policies.region.eviction import Eviction
from zcachefs.policies.region.forecast import amount
from zcachefs.policies.region.index import ENTRY_BYTES, RegionIndex
from zcachefs.policies.region.reuse import AGES, EPOCHS_A_TURNOVER, NEW, READ
from zcachefs.policies.region.scanning import records_in
from zcachefs.policies.region.upkeep import Upkeep
from zcachefs.policies.region.usage import Usage
from zcachefs.policies.region.wholes import Wholes
from zcachefs.zstorage.checkpoint import Section, to_json
from zcachefs.zstorage.zmap import Region

Homes = dict[int, tuple[Usage, int]]
Keys = set[tuple[int, int]]

_REGIONS_A_BLOB = 64
_NAMES = b"names"
"""The blob that parts the index from the hard links."""


@dataclass
class Saving:
    env: Environment
    index: RegionIndex
    wholes: Wholes
    eviction: Eviction
    upkeep: Upkeep

    def size_bytes(self) -> int:
        index = self.index
        entries = index.live_entries + index.names.entry_count
        tables = entries * ENTRY_BYTES + self.wholes.residents.entry_count * 16
        return tables + len(index.usages) * 56

    def snapshot(self, unwritten: list[WriteBuffer]) -> Section:
        """The index accounts for what is buffered now, so recovery must not replay that."""
        usages = [usage for usage in self.index.usages.values() if usage.region]
        groups = [
            usages[at : at + _REGIONS_A_BLOB] for at in range(0, len(usages), _REGIONS_A_BLOB)
        ]
        state = {
            "indexed": [(buffer.region, buffer.base + buffer.used_bytes) for buffer in unwritten],
            "regions": [
                (
                    *(each.region, each.slot, each.last_use),
                    *(round(each.written_at, 1), round(each.fair_epochs, 1), each.expiries),
                )
                for each in usages
            ],
            "forecast": self.upkeep.forecast.state(),
            "eviction": self.eviction.state(),
            "resident_blobs": len(groups),
        }
        residents = (self.wholes.residents.dump(each.region for each in group) for group in groups)
        names = chain([_NAMES], self.index.names.dump())
        return chain([to_json(state)], residents, self._dump_index(), names)

    def restore(
        self, section: Iterator[bytes], recovered: Recovered, regions: list[Region]
    ) -> None:
        index, void_below = self.index, recovered.invalidations
        homes = {
            region.id: (index.add_region(region.id, self.env.storage.tick), region.length)
            for region in regions
        }
        state = json.loads(next(section))
        indexed = {int(region): int(end) for region, end in state["indexed"]}
        load = self._load_format_1 if "usages" in state else self._load
        doubted = load(state, section, homes)
        for space, key_hash, _ in void_below:
            index.remove(space, key_hash)
        lending.replay(recovered.lent, index, homes)
        doubted |= self._catch_up(recovered, indexed)
        for head, _ in self.wholes.read(doubted):
            self.wholes.settle(head)

    def _load(self, state: Any, section: Iterator[bytes], homes: Homes) -> Keys:
        """Returns the chunked values that had a part in a region that has gone since."""
        self.upkeep.forecast.restore(state["forecast"])
        self.eviction.restore(state["eviction"])
        by_slot = {}
        for region, slot, last_use, written_at, fair_epochs, expiries in state["regions"]:
            if region in homes:
                usage, _ = by_slot[slot] = homes[region]
                usage.last_use, usage.expiries = last_use, expiries
                usage.written_at, usage.fair_epochs = amount(written_at), amount(fair_epochs)
        for blob in islice(section, state["resident_blobs"]):
            self.wholes.residents.load(blob)
        for blob in takewhile(_NAMES.__ne__, section):
            self.index.load(blob, by_slot)
        for blob in section:
            self.index.names.load(blob, self.index.is_chunked)
        gone = [region for region, *_ in state["regions"] if region not in homes]
        return {key for region in gone for key in self.wholes.forget(region)}

    def _load_format_1(self, state: Any, section: Iterator[bytes], homes: Homes) -> Keys:
        """A region's age and class stand for its records'. Expiry times it does not have.

        Nor has it residents, so this returns every chunked value.
        """
        storage, reuse = self.env.storage, self.index.reuse
        reuse.clock = reuse.epoch = AGES
        histories = dict.fromkeys(homes, (NEW, reuse.epoch))
        for region, last_use, is_main in state["usages"]:
            if region in homes:
                homes[region][0].last_use = last_use
                age = max(storage.tick - last_use, 0) * EPOCHS_A_TURNOVER // storage.capacity_bytes
                histories[region] = READ if is_main else NEW, reuse.epoch - min(age, AGES - 1)
        for blob in section:
            self.index.load(blob, homes, histories)
        return set(self.index.chunked_keys())

    def _catch_up(self, recovered: Recovered, indexed: dict[int, int]) -> Keys:
        """Returns the keys of the manifests that it came across.

        An inode that has outrun the journal is left out, since a link that was removed before its
        change may be back. So is a link to that version, which would show the one before.
        """
        index, void_below, now_ms = self.index, recovered.invalidations, self.env.now_ms
        heads = set()
        for age, (region, _) in enumerate(reversed(recovered.fresh)):
            index.usages[region.id].last_use = max(self.env.storage.tick - age * region.length, 0)
        for region, start in recovered.fresh:
            usage = index.usages[region.id]
            usage.written_at = index.reuse.clock
            for record, offset, size in records_in(self.env, region, start):
                key = record.space, record.key_hash
                if offset < indexed.get(region.id, 0) or record.version < void_below.get(*key):
                    continue
                if manifests.inode_version(record) > recovered.journalled_version:
                    continue
                index.put(record, usage, offset, size, now_ms)
                if record.flags & CHUNKED:
                    heads.add(key)
                # An older version, here or in the small store, must not outlive this one.
                void_below.add(*key, record.version)
        return heads

    def _dump_index(self) -> Iterator[bytes]:
        cursor: tuple[int, int] | None = (0, 0)
        while cursor:
            blob, cursor = self.index.dump(*cursor)
            yield blob
