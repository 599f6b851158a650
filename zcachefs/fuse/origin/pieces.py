"""Reading a large file: its pieces from flash, or from the origin, once however many want them."""

import errno
from collections.abc import Awaitable, Callable, Iterator
from copy import copy
from dataclasses import dataclass, field
from itertools import groupby

import trio

from zcachefs.errors import posix_error
from zcachefs.fuse.origin.descriptors import Descriptor
from zcachefs.fuse.origin.nodes import Node
from zcachefs.fuse.origin.reach import Reach
from zcachefs.fuse.origin.records import Bytes, Records
from zcachefs.text.units import MIB

_FETCH_BYTES = MIB
_MOST_AHEAD_BYTES = 8 * MIB
_AHEAD_SHARE = 1 / 16
"""Of the cache, which must not evict it before it is read."""
_MOST_FETCHES_AHEAD = 16
_SLACK_BYTES = 2 * MIB
"""The kernel's requests for one stream come a little out of order."""


class Changed(Exception):
    """The file is no longer in the version whose pieces are kept."""


@dataclass(slots=True)
class Stream:
    """One handle's latest run of reads."""

    start: int = 0
    end: int = 0
    ahead: int = 0
    """The first piece that has not been thought of."""
    fetched: set[int] = field(default_factory=set)
    """Ahead, and not read yet."""


@dataclass(slots=True, eq=False)
class _Fetch:
    indexes: range
    done: trio.Event = field(default_factory=trio.Event)
    outcome: bytes | Exception | None = None


class Pieces:
    def __init__(
        self, reach: Reach, records: Records, reader_of: Callable[[Node], Awaitable[Descriptor]]
    ) -> None:
        self._reach = reach
        self._records = records
        self._reader_of = reader_of
        self._piece_bytes = records.piece_bytes
        self._copies = records.copies
        most_ahead_bytes = _AHEAD_SHARE * records.copies.capacity_bytes
        self._most_ahead_bytes = int(min(_MOST_AHEAD_BYTES, most_ahead_bytes))
        self._run = max(min(_FETCH_BYTES, self._most_ahead_bytes) // self._piece_bytes, 1)
        self._fetches: dict[tuple[int, int], _Fetch] = {}
        """By tag and piece, until it is stored."""
        self._ahead_count = 0

    def held(self, node: Node) -> Iterator[int]:
        """For each piece, its bytes if it is kept and otherwise 0."""
        size_bytes, piece_bytes = node.status.size_bytes, self._piece_bytes
        for index, start in enumerate(range(0, size_bytes, piece_bytes)):
            yield self._records.holds_part(node.key, index) * min(piece_bytes, size_bytes - start)

    async def read(self, node: Node, stream: Stream, offset: int, length: int) -> Bytes:
        """Of a node with a tag. Raises `Changed`."""
        tag, piece_bytes = node.tag, self._piece_bytes
        if (end := min(offset + length, node.status.size_bytes)) <= offset:
            return b""
        indexes = range(offset // piece_bytes, (end - 1) // piece_bytes + 1)
        self._follow(node, stream, offset, end)
        found = await self._find(node, indexes)
        parts, cached_bytes, hits = list[Bytes](), 0, 0
        for index in indexes:
            start, piece = index * piece_bytes, found[index]
            data = await self._await(piece, index) if isinstance(piece, _Fetch) else piece
            parts.append(memoryview(data)[max(offset - start, 0) : end - start])
            if data is piece and index not in stream.fetched:
                cached_bytes, hits = cached_bytes + len(parts[-1]), hits + 1
            if end >= start + piece_bytes:
                stream.fetched.discard(index)
        if node.tag != tag:
            raise Changed
        self._copies.count_cached(cached_bytes, hits)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    async def _find(self, node: Node, indexes: range) -> dict[int, bytes | _Fetch]:
        """Each piece, or the fetch that brings it."""
        key, tag, found = node.key, node.tag, dict[int, bytes | _Fetch]()
        for is_last in (False, True):
            for index in indexes:
                if index not in found and (fetch := self._fetches.get((tag, index))):
                    found[index] = fetch
            wanted = [index for index in indexes if index not in found]
            if is_last:  # Only those that another reader's fetch has brought meanwhile.
                wanted = [index for index in wanted if self._records.holds_part(key, index)]
            pieces = await self._records.get_parts(key, tag, wanted) if wanted else []
            found |= {at: each for at, each in zip(wanted, pieces, strict=True) if each is not None}
            if len(found) == len(indexes):
                return found
        if node.tag != tag:
            raise Changed
        missing = [index for index in indexes if index not in found]
        self._start(node, missing, is_ahead=False)
        return found | {index: self._fetches[tag, index] for index in missing}

    async def _await(self, fetch: _Fetch, index: int) -> Bytes:
        await fetch.done.wait()
        if not isinstance(fetch.outcome, bytes):
            # The fetch's own would make a cycle with its traceback, and keep descriptors open.
            raise copy(fetch.outcome) or posix_error(errno.EIO)
        start = (index - fetch.indexes.start) * self._piece_bytes
        return memoryview(fetch.outcome)[start : start + self._piece_bytes]

    def _follow(self, node: Node, stream: Stream, offset: int, end: int) -> None:
        """Fetch ahead by as much as the stream has read, once that is more than a fetch."""
        if not (
            stream.start <= offset and abs(offset - stream.end) <= _SLACK_BYTES * bool(stream.ahead)
        ):
            stream.start, stream.end, stream.ahead = offset, end, 0
            stream.fetched.clear()
        stream.end = max(stream.end, end)
        run_bytes, piece_bytes = stream.end - stream.start, self._piece_bytes
        if run_bytes <= _FETCH_BYTES or not self._copies.keeps_all:
            return
        count = -(-node.status.size_bytes // piece_bytes)
        last = (stream.end + min(run_bytes, self._most_ahead_bytes)) // piece_bytes
        stream.ahead = max(stream.ahead, -(-stream.end // piece_bytes))
        while self._ahead_count < _MOST_FETCHES_AHEAD and (
            stream.ahead < count and stream.ahead + self._run <= last
        ):
            run = range(stream.ahead, min(stream.ahead + self._run, count))
            missing = [index for index in run if not self._records.holds_part(node.key, index)]
            self._start(node, missing, is_ahead=True)
            stream.fetched.update(missing)
            stream.ahead = run.stop

    def _start(self, node: Node, indexes: list[int], is_ahead: bool) -> None:
        """A fetch for each run of them that none is under way for."""
        new = [index for index in indexes if (node.tag, index) not in self._fetches]
        for _, pairs in groupby(enumerate(new), lambda pair: pair[1] - pair[0]):
            run = [index for _, index in pairs]
            fetch = _Fetch(range(run[0], run[-1] + 1))
            self._fetches |= {(node.tag, index): fetch for index in run}
            self._ahead_count += is_ahead
            self._reach.calls.spawn(self._fetch, node, node.tag, fetch, is_ahead)

    async def _fetch(self, node: Node, tag: int, fetch: _Fetch, is_ahead: bool) -> None:
        key, piece_bytes = node.key, self._piece_bytes
        try:
            if is_ahead:  # Eviction learns from the misses.
                await self._records.get_parts(key, tag, list(fetch.indexes))
            data = await self._read_origin(node, tag, fetch.indexes)
            if node.tag == tag:  # Before the reply, or a reader could outrun the device.
                starts = range(0, len(data), piece_bytes)
                pieces = (memoryview(data)[start : start + piece_bytes] for start in starts)
                await self._records.put_parts(key, tag, zip(fetch.indexes, pieces, strict=True))
            fetch.outcome = data
        except (OSError, Changed) as error:
            fetch.outcome = error.with_traceback(None)
        finally:
            fetch.done.set()
            self._ahead_count -= is_ahead
            for index in fetch.indexes:
                del self._fetches[tag, index]

    async def _read_origin(self, node: Node, tag: int, indexes: range) -> bytes:
        file = await self._reader_of(node)
        if node.tag != tag:
            raise Changed
        kept, start = node.status, indexes.start * self._piece_bytes
        length = min(len(indexes) * self._piece_bytes, kept.size_bytes - start)
        data, status = await self._reach.calls.run(self._reach.tree.read, file, start, length)
        self._copies.count_fetched(len(data), len(indexes))
        if status is None or status.version != kept.version or len(data) != length:
            raise Changed
        return data
