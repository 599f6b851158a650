"""Runs: numbered pages that are written at one go, over as many regions as it takes."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

from zcachefs.policies.protocol import Environment, Recovered
from zcachefs.policies.records import Record
from zcachefs.policies.small.pages import Page, decode_page, encode_page
from zcachefs.text.units import GIB, KIB
from zcachefs.zstorage.counters import WriteCause
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.storage import ZStorage

RECORDS = 0
"""The kind of a page in a run of records. Stores number their other kinds from 1."""
MAX_REGION_PAGES = GIB // PAGE_BYTES
BYTES_A_REGION = 260
"""What a region costs in Python objects, in the zMap and in its run."""

_EXTENT_BYTES = 512 * KIB
_SCAN_PAGES = 64

_read_pages: ContextVar[dict[tuple[int, int], Page] | None] = ContextVar("pages", default=None)


@contextmanager
def pages_read_once() -> Iterator[None]:
    """For this thread's lookups of keys with nearby hashes, which often share a page."""
    token = _read_pages.set({})
    try:
        yield
    finally:
        _read_pages.reset(token)


def read_page(storage: ZStorage, region_id: int, index: int) -> Page | None:
    """None if it is gone or damaged."""
    if (known := _read_pages.get()) and (page := known.get((region_id, index))):
        return page
    data = storage.read(region_id, index * PAGE_BYTES, PAGE_BYTES)
    if data is None:
        return None
    page = decode_page(data, 0, storage.salt)
    if page is None:
        storage.report_damage(region_id, index * PAGE_BYTES)
    elif known is not None:
        known[region_id, index] = page
    return page


def scan_region(
    storage: ZStorage, region_id: int, first: int = 0, end: int = MAX_REGION_PAGES
) -> Iterator[tuple[int, Page]]:
    """Its sound pages, each with its index."""
    region = storage.zmap.get(region_id)
    end = min(region.length // PAGE_BYTES, end) if region else 0
    for start in range(first, end, _SCAN_PAGES):
        count = min(_SCAN_PAGES, end - start)
        data = storage.read(region_id, start * PAGE_BYTES, count * PAGE_BYTES) or b""
        for at in range(count):
            page = decode_page(data, at * PAGE_BYTES, storage.salt)
            if page := page or read_page(storage, region_id, start + at):
                yield start + at, page


class Run:
    def __init__(self, serial: int, tick: int) -> None:
        self.serial = serial
        self.tick = tick
        """When it was written."""
        self.regions: tuple[int, ...] = ()
        self.starts: tuple[int, ...] = ()
        """The number of each region's first page. After a crash the very first may not be 0."""
        self.end = 0

    @property
    def page_count(self) -> int:
        return self.end - self.starts[0] if self.starts else 0

    def add_region(self, region_id: int, start: int) -> None:
        self.regions += (region_id,)
        self.starts += (start,)

    def page(self, storage: ZStorage, number: int) -> Page | None:
        at = bisect_right(self.starts, number) - 1
        page = read_page(storage, self.regions[at], number - self.starts[at]) if at >= 0 else None
        return page if page and page.serial == self.serial and page.number == number else None

    def pages(self, storage: ZStorage) -> Iterator[Page]:
        for region, start in zip(self.regions, self.starts, strict=True):
            for index, page in scan_region(storage, region):
                if page.number == start + index:
                    yield page

    def is_whole(self, storage: ZStorage) -> bool:
        regions = filter(None, map(storage.zmap.get, self.regions))
        return sum(region.length for region in regions) == self.page_count * PAGE_BYTES

    def state(self) -> list[Any]:
        return [self.serial, self.tick, self.regions, self.starts, self.end]

    @classmethod
    def restored(cls, state: list[Any]) -> Self:
        serial, tick, regions, starts, end = state
        if len(regions) != len(starts) or not regions or not 0 <= min(starts) <= starts[-1] < end:
            raise ValueError("the parts of a run do not agree")
        run = cls(int(serial), int(tick))
        run.regions, run.starts = tuple(map(int, regions)), tuple(map(int, starts))
        run.end = int(end)
        return run


class RunWriter:
    """A context, within which pages are added. If it fails, what was written is dropped."""

    def __init__(
        self, env: Environment, kind: int = RECORDS, cause: WriteCause = "data", lane: int = 0
    ) -> None:
        self._storage = storage = env.storage
        self._stream = storage.stream(env.owner, lane)
        self._kind = kind
        self._cause = cause
        self._pending = bytearray()
        self._slack_bytes = self._limit = 0
        self.run = Run(storage.sequence.take(), storage.tick)
        self.record_count = 0

    def add(self, content: list[Record] | bytes, note: int = 0) -> None:
        """A page's `ordinal` is the number of records before it."""
        run, storage = self.run, self._storage
        if run.end == self._limit:
            self._write()
            self._limit += min(storage.room(self._stream) // PAGE_BYTES, MAX_REGION_PAGES)
            run.add_region(storage.new_region_id(), run.end)
        labels = self._kind, run.serial, run.end, self.record_count, note
        page, slack_bytes = encode_page(storage.salt, *labels, content)
        self._pending += page
        self._slack_bytes += slack_bytes
        self.record_count += len(content) if isinstance(content, list) else 0
        run.end += 1
        if len(self._pending) >= _EXTENT_BYTES:
            self._write()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                self._write()
        finally:
            if failure is not None or self._pending:
                for region_id in self.run.regions:
                    self._storage.drop(region_id)

    def _write(self) -> None:
        if not self._pending:
            return
        run, size = self.run, len(self._pending)
        self._storage.append(
            self._stream,
            run.regions[-1],
            self._pending,
            size,
            offset=(run.end - run.starts[-1]) * PAGE_BYTES - size,
            region_bytes=(self._limit - run.starts[-1]) * PAGE_BYTES,
            cause=self._cause,
            slack_bytes=self._slack_bytes,
        )
        self._storage.journal.commit_if_due()
        self._pending, self._slack_bytes = bytearray(), 0


def fresh_runs(storage: ZStorage, recovered: Recovered, kind: int = RECORDS) -> Iterable[Run]:
    """The runs of a kind written since the checkpoint, oldest first. A gap splits one in two."""
    runs: list[Run] = []
    for region, _ in recovered.fresh:
        index, page = 0, read_page(storage, region.id, 0)
        if page is None:
            index, page = next(scan_region(storage, region.id), (0, None))
        if page is None or page.kind != kind or page.number < index:
            continue
        start = page.number - index
        if not runs or (runs[-1].serial, runs[-1].end) != (page.serial, start):
            runs.append(Run(page.serial, storage.tick))
        runs[-1].add_region(region.id, start)
        runs[-1].end = start + region.length // PAGE_BYTES
    behind = 0
    for run in reversed(runs):
        behind += run.page_count * PAGE_BYTES
        run.tick = max(storage.tick - behind, 0)
    return runs
