"""The copies through which the journal's pending entries outlive their process.

One lies behind the zones of an image, so it goes wherever the image goes. The other is a file in
the runtime directory: a block device has no room for the first kind, and an image's file system may
fill or fail. That file's name tells the device, whose lock thus guards it, and ends in a random
part, so nobody can take the name first.
"""

import logging
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from zcachefs.zstorage.device import Device
from zcachefs.zstorage.mirror import Mirror
from zcachefs.zstorage.pending import Pending

log = logging.getLogger("zcachefs")

_SHARED_MEMORY = "/dev/shm"


class PendingCopies:
    """This run's copies of the pending entries, and the search for those of earlier runs."""

    def __init__(self, device: Device, pending: Pending) -> None:
        self._device = device
        self._pending = pending
        self._in_image: Mirror | None = None
        self._in_file: Mirror | None = None
        self._fd = -1
        self._warned = False
        self._earlier_directory = ""
        self.path: Path | None = None
        """The file in the runtime directory."""

    @property
    def directory(self) -> str:
        """For the log, so that a start in another environment knows where to look."""
        return str(self.path.parent) if self.path else ""

    def left_behind(self, directory: str) -> Iterator[bytes]:
        """Give every copy that earlier runs on this device have left."""
        self._earlier_directory = directory
        yield self._device.read_mirror()
        trusted = 0, os.geteuid(), self._device.owner_uid
        for path in self._others():
            with suppress(OSError), open(path, "rb", opener=_open_plainly) as file:
                status = os.fstat(file.fileno())
                if stat.S_ISREG(status.st_mode) and status.st_uid in trusted:
                    yield file.read()

    def keep_up(self) -> None:
        """Make each copy, or make it again if it was lost."""
        if (name := self._device.identity()) is None:  # Nobody can open it again.
            self.close(remove=True)
            return
        failure = None
        if not (self._in_file and self._in_file.is_working and os.fstat(self._fd).st_nlink):
            failure = self._renew_file(name)
        if not (self._in_image and self._in_image.is_working):
            self._in_image = None
            with suppress(OSError):
                self._in_image = self._device.new_mirror()
                if self._in_image:
                    self._pending.copy_to(self._in_image)
        if not (self._in_file or self._in_image or self._warned):
            self._warned = True
            log.warning(
                "cannot use a runtime directory (%s), so if it is killed, %s starts empty",
                *(failure, self._device.path),
            )

    def close(self, *, remove: bool) -> None:
        mirror, self._in_image = self._in_image, None
        if mirror and remove:
            mirror.erase()
        elif mirror:
            mirror.close()
        self._close_file(remove=remove)

    def _renew_file(self, name: str) -> str | None:
        """Make the file anew, and then remove those of earlier runs. Returns why it failed."""
        self._close_file(remove=True)
        failure = None
        for directory in _directories():
            try:
                self._make_file(Path(directory, f"zcachefs-{name}-{os.urandom(8).hex()}"))
            except OSError as error:
                failure = f"{directory}: {error.strerror}"
            else:
                self._remove_others()
                return None
        return failure

    def _make_file(self, path: Path) -> None:
        with ExitStack() as on_failure:
            self._fd, self.path = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600), path
            on_failure.callback(self._close_file, remove=True)
            self._in_file = Mirror(self._fd, 0)
            self._pending.copy_to(self._in_file)
            on_failure.pop_all()

    def _close_file(self, *, remove: bool) -> None:
        if self._in_file:
            self._in_file.close()
        path, fd, self.path, self._fd, self._in_file = self.path, self._fd, None, -1, None
        if fd >= 0:
            os.close(fd)
        if path and remove:
            with suppress(OSError):
                path.unlink()

    def _remove_others(self) -> None:
        for path in self._others():
            with suppress(OSError):
                path.unlink()

    def _others(self) -> list[Path]:
        name, found = self._device.identity(), []
        for directory in {self._earlier_directory, *_directories()} if name else ():
            with suppress(OSError, ValueError):
                names = (
                    each for each in os.listdir(directory) if each.startswith(f"zcachefs-{name}-")
                )
                found += [Path(directory, each) for each in names]
        return [path for path in found if not self.path or path.name != self.path.name]


def _directories() -> list[str]:
    """Under sudo, the variable may name another user's."""
    directory = os.environ.get("XDG_RUNTIME_DIR", "")
    with suppress(OSError):
        if os.path.isabs(directory) and os.stat(directory).st_uid == os.geteuid():
            return [directory, _SHARED_MEMORY]
    return [_SHARED_MEMORY]


def _open_plainly(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)
