"""Mounting, answering requests, and unmounting. A process has at most one mount."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyfuse3
import trio

from zcachefs.cache.namespace import Namespace
from zcachefs.errors import Error
from zcachefs.fuse import shortcuts
from zcachefs.fuse.operations import Operations

_TASKS = 32
_READ_AHEAD_KIB = 2048


class Session:
    """Mounted from its making until `close`."""

    def __init__(self, namespace: Namespace, mountpoint: str, options: Iterable[str]) -> None:
        self._mountpoint = mountpoint
        self._operations = Operations(namespace, shortcuts.install())
        device = namespace.engine.storage.device.path.replace("\\", "\\\\").replace(",", "\\,")
        given = {"default_permissions", "subtype=zcachefs", f"fsname={device}", *options}
        with _complaints_as_error(f"cannot mount on {mountpoint}"):
            pyfuse3.init(self._operations, mountpoint, given)

    async def serve(self, stop: trio.Event) -> None:
        """Until `stop` is set, by the caller or because someone unmounted."""
        self._operations.kernel.start()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._answer, stop)
            nursery.start_soon(self._end_leases)
            try:
                await stop.wait()
            finally:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(self._operations.kernel.stop)
                pyfuse3.terminate()
                nursery.cancel_scope.cancel()

    async def probe(self) -> None:
        """Returns once the mount answers."""
        status = await trio.to_thread.run_sync(os.stat, self._mountpoint, abandon_on_cancel=True)
        number = f"{os.major(status.st_dev)}:{os.minor(status.st_dev)}"
        with suppress(OSError):  # Only root may; the default costs a round trip for each 128 KiB.
            Path(f"/sys/class/bdi/{number}/read_ahead_kb").write_text(str(_READ_AHEAD_KIB))

    def close(self) -> None:
        pyfuse3.close(unmount=True)

    async def _end_leases(self) -> None:
        await self._operations.holder.end_leases()  # To trio, a compiled coroutine is no task.

    async def _answer(self, stop: trio.Event) -> None:
        with trio.CancelScope(shield=True):  # A request that was taken must be answered.
            await pyfuse3.main(_TASKS, _TASKS)
        stop.set()


@contextmanager
def _complaints_as_error(what: str) -> Iterator[None]:
    """libfuse and fusermount3 give their reasons on standard error only."""
    with tempfile.TemporaryFile() as caught:
        original = os.dup(2)
        os.dup2(caught.fileno(), 2)
        try:
            yield
        except RuntimeError as error:
            caught.seek(0)
            reason = " ".join(caught.read().decode(errors="replace").split()) or str(error)
            raise Error(f"{what}: {reason}") from None
        finally:
            os.dup2(original, 2)
            os.close(original)
