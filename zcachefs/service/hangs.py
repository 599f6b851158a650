"""Ends a mount whose origin hangs, though the requests that wait for it keep it busy."""

import time
from collections.abc import Callable

import trio

from zcachefs.fuse.origin.calls import HUNG_SECONDS
from zcachefs.fuse.origin.operations import OriginOperations
from zcachefs.service.mounts import mount_at

_GLANCE_SECONDS = 0.05


class Hangs:
    def __init__(
        self, operations: OriginOperations, mountpoint: str, stop: Callable[[], None]
    ) -> None:
        self._operations = operations
        self._mountpoint = mountpoint
        self._stop = stop

    def is_hung(self) -> bool:
        """Waits until the calls now under way have returned, or one has taken too long."""
        asked_at = time.monotonic()
        while (seconds := self._operations.waited_seconds) > time.monotonic() - asked_at:
            if seconds > HUNG_SECONDS:
                return True
            time.sleep(_GLANCE_SECONDS)
        return False

    async def stop_once_unmounted(self) -> None:
        while True:
            await trio.sleep(HUNG_SECONDS / 2)
            if self._operations.waited_seconds > HUNG_SECONDS and not mount_at(self._mountpoint):
                self._stop()
