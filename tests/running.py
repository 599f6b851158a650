"""The real command, and real services that are stopped whatever becomes of the test."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from textwrap import dedent

from tests.tools import need, run
from zcachefs.service.client import Client
from zcachefs.service.mounts import mount_at, unmount

COMMAND = str(Path(sys.executable).parent / "zcachefs")


def zcachefs(*arguments, **options):
    return run(COMMAND, *arguments, **options)


def patched(statements):
    """The command, after those."""
    imports = "import sys, zcachefs.cli, zcachefs.fuse.operations"
    code = f"{imports}\n{dedent(statements)}\nsys.exit(zcachefs.cli.main())"
    return sys.executable, "-c", code


def refusal(*arguments, **options):
    """The one line with which the command fails."""
    command = [COMMAND, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode in (1, 2), result
    [line] = result.stderr.splitlines()
    return line


def wait_until(condition, seconds=60):
    """For what another process brings about in its own time."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Service:
    def __init__(self, device, path, arguments, command):
        self.device, self.path = device, path
        self._command = [*command, *map(str, arguments)]
        self.log = ""
        self.start()

    def start(self):
        self.process = subprocess.Popen(self._command, stderr=subprocess.PIPE, text=True)
        for line in self.process.stderr:
            self.log += line
            if line.startswith("zcachefs: serving"):
                return
        self._reap()
        raise AssertionError(self.log)

    def ask(self, command):
        with Client.of_device(str(self.device)) as client:
            return client.ask(command)

    def stop(self):
        self.process.terminate()
        assert self._reap() == 0, self.log

    def kill(self):
        self.process.kill()
        self._reap()

    def restart(self):
        self.stop()
        self.start()

    def _reap(self):
        if not self.process.stderr.closed:
            with self.process.stderr:
                self.log += self.process.stderr.read()
        return self.process.wait()


class Services:
    def __init__(self, folder):
        self.folder = folder
        self._started = []
        self._mountpoints = []

    def mountpoint(self, name="mnt"):
        """A path that is unmounted at the end."""
        need(os.access("/dev/fuse", os.W_OK), "/dev/fuse")
        self._mountpoints.append(self.folder / name)
        return self._mountpoints[-1]

    def mount(self, *flags, size="64M", device=None, command=(COMMAND,)):
        path = self.mountpoint(f"mnt{len(self._started)}")
        return self._start(["mount", "--foreground"], device, path, size, flags, command)

    def serve(self, *flags, size="64M", device=None):
        return self._start(["serve"], device, None, size, flags, (COMMAND,))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for service in self._started:
            service.kill()
        for path in self._mountpoints:
            mount = mount_at(str(path))
            if mount and (mount.is_dead or subprocess.run([COMMAND, "umount", path]).returncode):
                unmount(str(path), lazy=True)
        for service in self._started:
            assert "Traceback" not in service.log, service.log

    def _start(self, verb, device, path, size, flags, command):
        sizing = [] if device else ["--size", size]
        device = device or self.folder / f"cache{len(self._started)}.img"
        arguments = [*verb, device, *([path] if path else []), "--ram=8M", *sizing, *flags]
        self._started.append(Service(device, path, arguments, command))
        return self._started[-1]


def stats_of(target):
    return json.loads(zcachefs("stats", target, "--json"))
