"""The origin's names, listings and pieces as the cache's keys. No method fails with the device."""

import struct
from collections import deque
from collections.abc import Iterable
from hashlib import blake2b
from typing import NamedTuple

import trio

from zcachefs.cache.copies import Copies
from zcachefs.concurrency.offload import call
from zcachefs.errors import DeviceError
from zcachefs.fuse.origin.ledger import Check, Ledger
from zcachefs.fuse.origin.status import STATUS_BYTES

Bytes = bytes | memoryview

LISTING, XATTRS, _STAMP, _PART = b"l", b"x", b"s", b"p"
"""What follows a key or a token in a record's name."""
_HEAD = struct.Struct("<IIQQ?")
_ANY_SIZE = 1 << 62
_MOST_DROPPED, _BATCH = 1 << 16, 512


class Record(NamedTuple):
    check: Check
    body: Bytes = b""
    tag: int = 0
    """Of the contents or pages that it stands for."""
    is_tentative: bool = False
    """Read while a write could have gone unnoticed, so no later check vouches for them."""

    def encode(self) -> bytes:
        return _HEAD.pack(*self.check, self.tag, self.is_tentative) + self.body


def decode_record(value: bytes) -> Record:
    era, links_era, at_ms, tag, is_tentative = _HEAD.unpack_from(value)
    return Record(Check(era, links_era, at_ms), memoryview(value)[_HEAD.size :], tag, is_tentative)


def key_of(token: bytes, name: bytes) -> bytes:
    """Users choose names, so a hash that they could make collide will not do."""
    return blake2b(token + name, digest_size=16).digest()


class Records:
    def __init__(self, copies: Copies, ledger: Ledger) -> None:
        self.copies = copies
        self._ledger = ledger
        self._cache = copies.cache
        self._folder = copies.folder
        self.piece_bytes = copies.cache.chunk_bytes
        self.small_bytes = self.piece_bytes - _HEAD.size - STATUS_BYTES
        """A file up to this size lies in its name's record."""
        self.removals = 0
        """A read that is under no claim is good only if this did not grow meanwhile."""
        self._is_void = False

    async def get(self, key: bytes) -> Record | None:
        found = await call(self._cache.peek, self._folder, self._name(key), _ANY_SIZE)
        return None if found is None else decode_record(found.value)

    async def get_checked(self, key: bytes) -> Record | None:
        """With its latest check, if that could be of more use than its own."""
        record, ledger = await self.get(key), self._ledger
        if record is None or not record.tag:
            return record
        suffices = ledger.seconds_left if ledger.revalidate_seconds else ledger.stands
        if not suffices(record.check, is_linked=True):
            stamp = await self.get(key + _STAMP)
            if stamp and stamp.tag == record.tag and stamp.check.at_ms >= record.check.at_ms:
                return record._replace(check=stamp.check)
        return record

    async def put(self, key: bytes, record: Record, *, indexed: bool = False) -> None:
        """One that is `indexed` is padded, so that it lies in the store that has the pieces."""
        value = record.encode()
        await self._put(key, value.ljust(self.copies.indexed_bytes, b"\0") if indexed else value)

    async def stamp(self, key: bytes, check: Check, tag: int) -> None:
        """Notes a check without writing the contents again."""
        await self._put(key + _STAMP, Record(check, tag=tag).encode())

    def holds(self, key: bytes) -> bool:
        """Only for a record that was put as `indexed`. It needs no read."""
        return self.copies.holds(self._name(key))

    async def remove(self, *keys: bytes) -> None:
        try:
            await call(self._unlink, [self._name(key) for key in keys])
        except DeviceError as error:
            self.copies.report(error)
            if not self._is_void:
                self._is_void = True
                await self._ledger.end_epoch()
        self.removals += 1

    # The parts of a record: a file's pieces, or a listing's pages

    async def get_parts(self, key: bytes, tag: int, indexes: list[int]) -> list[bytes | None]:
        names = [self._name(_part(key, index)) for index in indexes]
        found = await call(self._cache.peek_each, self._folder, names, _ANY_SIZE)
        meta = tag.to_bytes(8, "little")
        return [each.value if each is not None and each.meta == meta else None for each in found]

    async def put_parts(self, key: bytes, tag: int, parts: Iterable[tuple[int, Bytes]]) -> None:
        """By index. Their keys outlast their tag, so that eviction knows one that comes back."""
        meta, least_bytes = tag.to_bytes(8, "little"), self.copies.indexed_bytes
        left = deque(parts)

        def keep() -> None:  # It is called again if it must wait, and goes on where it was.
            while left:
                index, data = left[0]
                value = bytes(data).ljust(least_bytes, b"\0")
                self.copies.keep(self._name(_part(key, index)), value, meta)
                left.popleft()

        await call(keep)

    def holds_part(self, key: bytes, index: int) -> bool:
        return self.holds(_part(key, index))

    async def drop_pieces(self, key: bytes, size_bytes: int) -> None:
        """Their tag is dead, so this only makes room. Those of a huge file are left to age."""
        count = min(-(-size_bytes // self.piece_bytes), _MOST_DROPPED)
        for start in range(0, count, _BATCH):
            parts = (_part(key, index) for index in range(start, min(start + _BATCH, count)))
            if held := [part for part in parts if self.holds(part)]:
                await self.remove(*held)
            if count > _BATCH:
                await trio.lowlevel.checkpoint()

    async def _put(self, key: bytes, value: bytes) -> None:
        self._is_void &= not self.copies.is_working
        if not await call(self.copies.keep, self._name(key), value):
            await self.remove(key)

    def _unlink(self, names: list[bytes]) -> None:
        for name in names:
            self._cache.unlink(self._folder, name)

    def _name(self, key: bytes) -> bytes:
        return self._ledger.state.epoch.to_bytes(4, "little") + key


def _part(key: bytes, index: int) -> bytes:
    return key + _PART + index.to_bytes(7, "little")
