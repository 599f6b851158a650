"""Unmount a cache. Returns once all is on the device and its lock is free.

Also clears away the mount of a service that has died.
"""

import os
from argparse import ArgumentParser, Namespace

from zcachefs.errors import UsageError
from zcachefs.service import mounts
from zcachefs.service.client import Client

EXAMPLE = "zcachefs umount ~/cache"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("mountpoint", metavar="MOUNTPOINT")


def run(arguments: Namespace) -> None:
    path = os.path.realpath(arguments.mountpoint)
    mount = mounts.mount_at(path)
    if mount is None or not mount.is_ours:
        raise UsageError(f"no cache is mounted on {path}")
    client = None if mount.is_dead else Client.of_mount(path, mount.owner)
    if client is None:
        mounts.unmount(path, lazy=mount.is_dead)
        return
    with client:
        client.ask("await-stop")
        mounts.unmount(path)
        client.receive()
