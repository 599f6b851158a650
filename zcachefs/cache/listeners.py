"""What a front that caches names must know of the others' changes."""

from typing import Protocol

from zcachefs.cache.directories import Folder


class ChangeListener(Protocol):
    def note_change(self, folder: Folder, name: bytes | None) -> bool:
        """Of a key, a new directory or, with no name, `clear`. From any thread; must not block.

        True if it may show the old state until it has caught up.
        """

    async def catch_up(self) -> None: ...
