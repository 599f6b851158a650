"""The file in the runtime directory through which pending entries outlive their process.

It is only ever mapped, and lies in memory, so it costs no system call and no flash. Its name tells
the device, whose lock thus guards it, and ends in a random part, so nobody can take the name first.
"""

import logging
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from zcachefs.zstorage.device import Device
from zcachefs.zstorage.pending import Pending

log = logging.getLogger("zcachefs")

_SHARED_MEMORY = "/dev/shm"


class PendingFile:
    def __init__(self, device: Device, pending: Pending) -> None:
        self._device = device
        self._pending = pending
        self._fd = -1
        self._warned = False
        self._earlier_directory = ""
        self.path: Path | None = None

    @property
    def directory(self) -> str:
        """For the log, so that a start in another environment knows where to look."""
        return str(self.path.parent) if self.path else ""

    def left_behind(self, directory: str) -> Iterator[bytes]:
        """What earlier runs on this device left, the newest first."""
        self._earlier_directory = directory
        trusted = 0, os.geteuid(), self._device.owner_uid
        found = []
        for path in self._others():
            with suppress(OSError), open(path, "rb", opener=_open_plainly) as file:
                status = os.fstat(file.fileno())
                if stat.S_ISREG(status.st_mode) and status.st_uid in trusted:
                    found.append((status.st_mtime_ns, file.read()))
        return (memory for _, memory in sorted(found, reverse=True))

    def keep_up(self) -> None:
        """Make it, or make it again if it was lost, and then remove those of earlier runs."""
        name = self._device.identity()
        if name and self._pending.is_shared and os.fstat(self._fd).st_nlink:
            return
        self.close(remove=True)
        if name is None:
            return
        failure = None
        for directory in _directories():
            try:
                self._make(Path(directory, f"zcachefs-{name}-{os.urandom(8).hex()}"))
            except OSError as error:
                failure = f"{directory}: {error.strerror}"
                self.close(remove=True)
            else:
                self._remove_others()
                return
        if not self._warned:
            self._warned = True
            log.warning(
                "cannot use a runtime directory (%s), so if this process is killed, %s may bring "
                "back what was replaced since the last barrier",
                *(failure, self._device.path),
            )

    def close(self, *, remove: bool) -> None:
        self._pending.unshare()
        path, fd, self.path, self._fd = self.path, self._fd, None, -1
        if fd >= 0:
            os.close(fd)
        if path and remove:
            with suppress(OSError):
                path.unlink()

    def _make(self, path: Path) -> None:
        self._fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        self.path = path
        self._pending.share(self._fd)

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
