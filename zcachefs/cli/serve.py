"""Serve a cache without a mount, in the foreground. SIGTERM stops it cleanly."""

import logging
from argparse import ArgumentParser, Namespace

from zcachefs.cli import starting
from zcachefs.errors import UsageError
from zcachefs.service.logs import log_to_stderr
from zcachefs.service.mountpoints import device_at

EXAMPLE = "zcachefs serve cache.img --size 4G --policy setgroup --memcached 11211"


def configure(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s DEVICE [OPTIONS]"
    parser.add_argument(
        "device", metavar="DEVICE", nargs="?", help="an image, a device or a mountpoint"
    )
    starting.add_service_flags(parser)


def run(arguments: Namespace) -> None:
    from zcachefs.service.runner import Service

    values = starting.gather(arguments)
    if not values.get("device"):
        raise UsageError(f"name a device, like: {EXAMPLE}")
    log_to_stderr(logging.INFO)
    Service(starting.service_options(values, device_at(values["device"]), None), lambda: None).run()
