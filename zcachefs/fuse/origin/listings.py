"""Directories' names. A check reads them all again, since a bucket's directories have no times."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import pyfuse3
from pyfuse3 import ReaddirToken

from zcachefs.fuse.origin.ledger import Check, Ledger
from zcachefs.fuse.origin.nodes import Node
from zcachefs.fuse.origin.pages import Page, paginate, position_of
from zcachefs.fuse.origin.reach import Need, Reach
from zcachefs.fuse.origin.records import LISTING, Bytes, Record, Records
from zcachefs.fuse.replies import Reply


class Listing(NamedTuple):
    check: Check
    digest: int
    starts: Sequence[int]
    pages: Sequence[Bytes]
    """The first, or all."""


class Listings:
    """A listing's record has the count of its pages, their starts, and the first of them."""

    def __init__(self, reach: Reach, records: Records, ledger: Ledger) -> None:
        self._reach = reach
        self._records = records
        self._ledger = ledger

    async def trusted(self, directory: Node) -> Listing | None:
        if not self._ledger.revalidate_seconds:
            return None
        record = await self._records.get_checked(directory.body + LISTING)
        if record is None or not self._ledger.seconds_left(record.check):
            return None
        body = memoryview(record.body)
        end = 8 + 8 * int.from_bytes(body[:8], "little")
        return Listing(record.check, record.tag, body[8:end].cast("Q"), [body[end:]])

    async def fetch(self, directory: Node, pid: int) -> Listing:
        tree, records, key = self._reach.tree, self._records, directory.body + LISTING
        async with self._reach.holding(Need(directory), pid=pid):
            check, place = self._ledger.now(), directory.place()
            digest, starts, pages = await self._reach.ask(
                lambda: paginate(tree.names(place)), pid=pid
            )
            old = await records.get_checked(key)
            is_same = old is not None and old.tag == digest
            lacking = (
                (index, page)
                for index, page in enumerate(pages)
                if index and not (is_same and records.holds_part(key, index))
            )
            await records.put_parts(key, digest, lacking)
            if old is None or not is_same:
                body = array("Q", [len(pages), *starts]).tobytes() + pages[0]
                await records.put(key, Record(check, body, digest))
            elif self._ledger.revalidate_seconds or not self._ledger.stands(old.check):
                await records.stamp(key, check, digest)
        return Listing(check, digest, starts, pages)

    async def page(self, directory: Node, listing: Listing, index: int) -> Page | None:
        """None if it was evicted."""
        if index < len(listing.pages):
            return Page(listing.pages[index])
        [data] = await self._records.get_parts(directory.body + LISTING, listing.digest, [index])
        return None if data is None else Page(data)

    async def lacks(self, directory: Node, listing: Listing, name: bytes) -> bool | None:
        """None if that is not known."""
        position = position_of(name)
        page = await self.page(directory, listing, bisect_right(listing.starts, position) - 1)
        if page is None:
            return None
        at = bisect_left(page.positions, position)
        return at == len(page.positions) or page.positions[at] != position

    async def forget(self, directory: Node) -> None:
        await self._records.remove(directory.body + LISTING)


class Reader:
    """An open directory. A cookie is a name's position, so it survives any change."""

    def __init__(self, listings: Listings, directory: Node, pid: int) -> None:
        self._listings = listings
        self.directory = directory
        self._pid = pid
        self._listing: Listing | None = None
        self._reply = Reply()
        self._current: tuple[int, Page, list[bytes]] | None = None

    async def read(self, cookie: int, token: ReaddirToken) -> None:
        directory, listings, of_name = self.directory, self._listings, self._reply.of_name
        if cookie == 0 or self._listing is None:
            self._current = None
            self._listing = await listings.trusted(directory) or await listings.fetch(
                directory, self._pid
            )
        for position, name, node in ((1, b".", directory), (2, b"..", directory.parent)):
            if cookie < position:
                number = (node or directory).number
                pyfuse3.readdir_reply(token, name, of_name(directory.kind, number), position)
        while True:
            index, page, names = await self._page_after(cookie)
            for at in range(bisect_right(page.positions, cookie), len(names)):
                reply = of_name(page.kinds[at] << 12, page.numbers[at])
                if not pyfuse3.readdir_reply(token, names[at], reply, page.positions[at]):
                    return
            if index + 1 == len(self._listing.starts):
                return
            cookie = self._listing.starts[index + 1] - 1

    async def _page_after(self, cookie: int) -> tuple[int, Page, list[bytes]]:
        assert self._listing
        index = bisect_right(self._listing.starts, cookie + 1) - 1
        if self._current is None or self._current[0] != index:
            self._current = None
            if (page := await self._listings.page(self.directory, self._listing, index)) is None:
                self._listing = await self._listings.fetch(self.directory, self._pid)
                return await self._page_after(cookie)
            self._current = index, page, page.names()
        return self._current
