"""Unmount a cache. Returns once all is on the device and its lock is free.

Also clears away the mount of a service that has died. If the origin hangs, the programs that wait
for it get an error, and the mount goes all the same.
"""

from argparse import ArgumentParser, Namespace
from contextlib import suppress

from zcachefs.errors import Error, UsageError
from zcachefs.service import mountpoints, mounts
from zcachefs.service.client import Client

EXAMPLE = "zcachefs umount ~/cache"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("mountpoint", metavar="MOUNTPOINT", help="of a running or a dead mount")


def run(arguments: Namespace) -> None:
    path = mountpoints.real_path(arguments.mountpoint)
    mount = mounts.mount_at(path)
    if mount is None or not mount.is_ours:
        raise UsageError(f"no cache is mounted on {path}")
    client = None if mount.is_dead else Client.of_mount(path, mount.owner)
    if client is None:
        mounts.unmount(path, lazy=mount.is_dead)
        return
    with client:
        client.ask("await-stop")
        try:
            mounts.unmount(path)
        except Error:
            if not _is_hung(path, mount.owner):
                raise
            mounts.unmount(path, lazy=True)
        client.receive()


def _is_hung(path: str, owner: int) -> bool:
    if client := Client.of_mount(path, owner):
        with client, suppress(Error):  # Only one with an origin knows the question.
            return bool(client.ask("is-hung"))
    return False
