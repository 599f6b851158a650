"""Writes the records of nodes that were checked or moved, in the background.

Not at once, since an open mostly follows a lookup, and stores the record with the contents.
"""

import trio

from zcachefs.fuse.origin.ledger import UNCHECKED
from zcachefs.fuse.origin.nodes import Node
from zcachefs.fuse.origin.reach import Need, Reach
from zcachefs.fuse.origin.records import Records

_SAVE_SECONDS = 0.2


class Saver:
    def __init__(self, reach: Reach, records: Records) -> None:
        self._reach = reach
        self._records = records
        self._unsaved: dict[Node, None] = {}
        self._due: dict[Node, None] = {}
        """Those that were unsaved at the last round already. The next one writes them."""
        self._has_unsaved = trio.Event()

    def save_soon(self, node: Node) -> None:
        self._unsaved[node] = None
        self._has_unsaved.set()

    def note_saved(self, node: Node) -> None:
        self._unsaved.pop(node, None)
        self._due.pop(node, None)

    async def keep_saving(self) -> None:
        while True:
            if not (self._unsaved or self._due):
                self._has_unsaved = trio.Event()
                await self._has_unsaved.wait()
            await trio.sleep(_SAVE_SECONDS)
            await self._save_due()

    async def save_all(self) -> None:
        await self._save_due()
        await self._save_due()

    async def _save_due(self) -> None:
        while self._due:
            node, _ = self._due.popitem()
            if not node.is_named or node.is_being_written:
                continue
            if not self._reach.is_free(need := Need(node, is_sole=True)):
                self._unsaved[node] = None
                continue
            async with self._reach.holding(need):
                if node.tag:
                    await self._records.stamp(node.key, node.check, node.tag)
                elif node.check != UNCHECKED or node.is_directory:
                    await self._records.put(node.key, node.record(node.check))
            if len(self._due) % 64 == 0:
                await trio.lowlevel.checkpoint()
        self._due, self._unsaved = self._unsaved, {}
