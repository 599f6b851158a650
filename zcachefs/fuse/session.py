"""Mounting, answering requests, and unmounting. A process has at most one mount."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyfuse3
import trio

from zcachefs.errors import Error
from zcachefs.fuse import shortcuts
from zcachefs.fuse.filesystem import Filesystem

_IDLE_TASKS = 32
_READ_AHEAD_KIB = 2048


class Session:
    """Mounted from its making until `close`."""

    def __init__(
        self, filesystem: Filesystem, device: str, mountpoint: str, options: Iterable[str]
    ) -> None:
        self._mountpoint = mountpoint
        self._filesystem = filesystem
        filesystem.for_reading = shortcuts.install(filesystem.most_background)
        given = {"default_permissions", "subtype=zcachefs", f"fsname={_escaped(device)}", *options}
        with _complaints_as_error(f"cannot mount on {mountpoint}"):
            pyfuse3.init(filesystem, mountpoint, given)

    async def serve(self, stop: trio.Event) -> None:
        """Until `stop` is set, by the caller or because someone unmounted."""
        with trio.CancelScope(shield=True):  # A request that was taken must be answered.
            async with trio.open_nursery() as chores:
                await chores.start(self._filesystem.attend)
                async with trio.open_nursery() as answering:
                    answering.start_soon(self._answer, stop)
                    try:
                        await stop.wait()
                    finally:
                        with trio.CancelScope(shield=True):
                            await self._filesystem.wind_down()
                        pyfuse3.terminate()
                chores.cancel_scope.cancel()

    async def probe(self) -> None:
        """Returns once the mount answers."""
        status = await trio.to_thread.run_sync(os.stat, self._mountpoint, abandon_on_cancel=True)
        number = f"{os.major(status.st_dev)}:{os.minor(status.st_dev)}"
        with suppress(OSError):  # Only root may; the default costs a round trip for each 128 KiB.
            Path(f"/sys/class/bdi/{number}/read_ahead_kb").write_text(str(_READ_AHEAD_KIB))

    def close(self) -> None:
        pyfuse3.close(unmount=True)

    async def _answer(self, stop: trio.Event) -> None:
        await pyfuse3.main(_IDLE_TASKS, self._filesystem.most_requests)
        stop.set()


def _escaped(path: str) -> str:
    """pyfuse3 takes options in ASCII only, and libfuse reads any byte as an octal escape."""
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(path))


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
