"""TARGET: a mountpoint or a device, whose cache may be running or stopped."""

from argparse import ArgumentParser
from contextlib import closing, suppress
from typing import Any

from zcachefs.errors import Error
from zcachefs.service import mountpoints, mounts
from zcachefs.service.client import Client, ServiceGone


def add_target(parser: ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="a mountpoint, an image or a device")


def connect(target: str) -> Client | None:
    """None for a cache that no service has."""
    path = mountpoints.real_path(target)
    if client := Client.of_device(path):
        return client
    if (mount := mounts.our_mount_over(path)) and not mount.is_dead:
        if client := Client.of_mount(mount.path, mount.owner):
            return client
        raise Error(f"the service behind {mount.path} is in another network namespace")
    return Client.of_device(mountpoints.device_at(target))


def ask(target: str, *commands: str) -> list[Any]:
    """Of the service, or else of the device, which is only read."""
    if client := connect(target):
        with client, suppress(ServiceGone):
            return [client.ask(command) for command in commands]
    from zcachefs.cache.opening import inspect_cache
    from zcachefs.cache.stats import statistics, zone_table

    with closing(inspect_cache(mountpoints.device_at(target))) as cache:
        answers = {"stats": statistics, "zones": zone_table}
        return [answers[command](cache) if command in answers else None for command in commands]
