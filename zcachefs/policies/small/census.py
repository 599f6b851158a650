"""Keeps the counts of set-groups, or of a log's segments, true without an index of their keys.

Where a store knows which *part* has lost an object, it says so. For its other writes a few of each
part's keys are watched, and one that is replaced takes its share of the part along. With some 2,000
keys watched the total errs by about 2%. While there are fewer, or none is replaced, it is exact.
"""

import struct
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice, starmap
from typing import Protocol

from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.small.expiries import Expiries
from zcachefs.policies.small.voids import Voids

_WATCHED = 2048
_LEAST_A_PART = 2
_BYTES_A_KEY = 30
_PACKED = struct.Struct("<QIQI")


class Part(Protocol):
    objects: int
    live_bytes: int
    watched: int
    """How many of its keys the census has."""
    expiries: Expiries | None


class Census:
    """Lock held."""

    def __init__(self) -> None:
        self._hashes = array("Q")
        """Sorted. The next three go with them."""
        self._spaces = array("I")
        self._expiries_ms = array("Q")
        self._parts: list[Part] = []
        self._most = _WATCHED

    @property
    def memory_bytes(self) -> int:
        return _BYTES_A_KEY * len(self._hashes)

    def note_loss(self, key_hash: int, part: Part, expires_ms: int) -> None:
        """A key that is known to be in that part is leaving it."""
        if (at := self._place_of(key_hash)) >= 0:
            self._remove(at)
        _lose(part, 1, expires_ms)

    def note_write(self, key_hash: int) -> None:
        """Of a key that may be in any part."""
        if (at := self._place_of(key_hash)) >= 0:
            self._lose_share(at)

    def drop_space(self, space: int) -> None:
        while space in self._spaces:
            self._lose_share(self._spaces.index(space))

    def watch(self, part: Part, records: Iterable[Record], other_objects: int) -> None:
        """A new part, with its records in the order of their hashes. Only the first are taken."""
        all_objects = other_objects + part.objects
        objects = (each for each in records if not each.flags & TOMBSTONE)
        for record in islice(objects, _due(part, all_objects)):
            self._insert(record.key_hash, record.space, record.expires_ms, part)
        if len(self._hashes) > self._most:
            seen: Counter[Part] = Counter()
            for at in reversed(range(len(self._parts))):
                each = self._parts[at]
                seen[each] += 1
                if seen[each] > _due(each, all_objects):
                    self._remove(at)
            self._most = max(len(self._hashes), _WATCHED) * 9 // 8

    def prune(self, parts: Iterable[Part]) -> None:
        """Only these are left, and some of their objects may have lapsed."""
        left = set(parts)
        for at in reversed(range(len(self._parts))):
            part = self._parts[at]
            if part not in left or has_lapsed(part, self._expiries_ms[at]):
                self._remove(at)

    def dump(self, parts: Iterable[Part]) -> bytes:
        places = {part: at for at, part in enumerate(parts)}
        keys = self._hashes, self._spaces, self._expiries_ms, map(places.get, self._parts)
        return b"".join(starmap(_PACKED.pack, zip(*keys, strict=True)))

    def load(self, blob: bytes, parts: Sequence[Part], replaced: Iterable[int]) -> None:
        """With the hashes of the keys that were written after the dump."""
        for key_hash, space, expires_ms, place in _PACKED.iter_unpack(blob):
            self._insert(key_hash, space, expires_ms, parts[place])
        for key_hash in replaced:
            self.note_write(key_hash)

    def _place_of(self, key_hash: int) -> int:
        at = bisect_left(self._hashes, key_hash)
        return at if at < len(self._hashes) and self._hashes[at] == key_hash else -1

    def _lose_share(self, at: int) -> None:
        part = self._parts[at]
        _lose(part, round(part.objects / part.watched), self._expiries_ms[at])
        self._remove(at)

    def _insert(self, key_hash: int, space: int, expires_ms: int, part: Part) -> None:
        at = bisect_left(self._hashes, key_hash)
        self._hashes.insert(at, key_hash)
        self._spaces.insert(at, space)
        self._expiries_ms.insert(at, expires_ms)
        self._parts.insert(at, part)
        part.watched += 1

    def _remove(self, at: int) -> None:
        self._parts[at].watched -= 1
        del self._hashes[at], self._spaces[at], self._expiries_ms[at], self._parts[at]


class Recount:
    """Of a part that is found after a crash. What has been replaced since is void by then."""

    def __init__(self, voids: Voids) -> None:
        self._voids = voids
        self.objects = self.live_bytes = 0
        self.sample: list[Record] = []
        """For `Census.watch`."""

    def add(self, records: list[Record]) -> list[Record]:
        """Returns those that count."""
        live = [
            each
            for each in records
            if not (each.flags & TOMBSTONE or self._voids.covers(each.key_hash, each.version))
        ]
        self.objects += len(live)
        self.live_bytes += sum([each.size_bytes for each in live])
        self.sample += live[: _WATCHED - len(self.sample)]
        return live


def has_lapsed(part: Part, expires_ms: int) -> bool:
    """An object with that expiry time no longer counts."""
    return part.expiries is not None and 0 < expires_ms <= part.expiries.lapsed_ms


def _due(part: Part, all_objects: int) -> int:
    """How many of its objects to watch."""
    return max(-(-part.objects * _WATCHED // max(all_objects, 1)), _LEAST_A_PART)


def _lose(part: Part, objects: int, expires_ms: int) -> None:
    if part.objects > 0 and not has_lapsed(part, expires_ms):
        size_bytes = part.live_bytes * objects // part.objects
        part.objects -= objects
        part.live_bytes -= size_bytes
        if part.expiries:
            part.expiries.discount(objects, size_bytes, expires_ms)
