"""Frees a small store's oldest zones and keeps what lives there, for a cache that shrinks.

Such a store does not know which of its records are dead, so each is looked up.
"""

from collections.abc import Container, Iterable

from zcachefs.gc.owner import Verdict
from zcachefs.policies.records import Record
from zcachefs.policies.small.pages import Page
from zcachefs.policies.small.runs import pages_read_once, read_page, scan_region
from zcachefs.policies.small.store import BufferedStore
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zmap import Region


class Compaction:
    """Needs the turn, and no writers."""

    def __init__(self, store: BufferedStore, spaces: Container[int]) -> None:
        self._store = store
        self._env = store.environment
        self._spaces = spaces
        self.surplus_bytes = store.surplus_bytes

    def live_share(self, region: Region, most_pages: int) -> float:
        """Of its records' bytes, by a sample."""
        page_count, live_bytes, all_bytes = region.length // PAGE_BYTES, 0, 0
        for index in range(0, page_count, -(-page_count // most_pages)):
            records = self._records(read_page(self._env.storage, region.id, index))
            all_bytes += sum(record.size_bytes for record in records)
            live_bytes += sum(record.size_bytes for record in self._live(records))
        return live_bytes / all_bytes if all_bytes else 1

    def compact(self, region: Region) -> Verdict:
        """As `reclaim`."""
        for _, page in scan_region(self._env.storage, region.id):
            self._store.take_back(self._live(self._records(page)))
        self._store.vacate(region)
        return Verdict.DROP

    def _records(self, page: Page | None) -> list[Record]:
        if page is None or page.kind not in self._store.record_kinds:
            return []
        return page.records(self._env.hasher)

    def _live(self, records: Iterable[Record]) -> list[Record]:
        with pages_read_once():
            return list(filter(self._is_live, records))

    def _is_live(self, record: Record) -> bool:
        if record.space not in self._spaces or 0 < record.expires_ms <= self._env.now_ms:
            return False
        newest = self._store.peek(record.space, record.key_hash, record.name)
        return newest is not None and newest.version == record.version
