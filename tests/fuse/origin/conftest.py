import os
from contextlib import ExitStack

import pytest

from tests.running import COMMAND
from tests.slowfs import slow_origin


class Stage:
    """A directory, `backing`, which the mounts have as their origin, or behind the slow one."""

    def __init__(self, services, folder, stack):
        self.backing = self.origin = folder / "backing"
        self.backing.mkdir()
        self._services, self._folder, self._stack = services, folder, stack

    def slow(self, delay_us=0, **options):
        """Returns its control."""
        self.origin = self._folder / "slow"
        mounting = slow_origin(self.backing, self.origin, delay_us, **options)
        return self._stack.enter_context(mounting)

    def put(self, name, data=b""):
        (self.backing / name).parent.mkdir(parents=True, exist_ok=True)
        (self.backing / name).write_bytes(data)
        return data

    def mount(self, *flags, revalidate=0, command=(COMMAND,), **options):
        flags = "--origin", self.origin, f"--revalidate={revalidate}", *flags
        return self._services.mount(*flags, command=command, **options)

    def unmount_slow(self):
        self._stack.close()


@pytest.fixture
def stage(services, tmp_path):
    services.mountpoint()
    with ExitStack() as stack:
        yield Stage(services, tmp_path, stack)


@pytest.fixture
def open_fd():
    fds = []

    def opened(path, flags=os.O_RDONLY):
        fds.append(os.open(path, flags))
        return fds[-1]

    yield opened
    for fd in fds:
        try:
            os.close(fd)
        except OSError:  # Its mount has gone.
            continue
