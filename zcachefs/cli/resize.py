"""Grow or shrink a stopped cache. It keeps its contents, as far as they fit.

The size of a zone stays, so a cache can shrink to eight of them. A crash leaves the old size or the
new.
"""

from argparse import ArgumentParser, Namespace
from functools import partial

from zcachefs.cache.resizing import resize_cache
from zcachefs.cli.progress import progress_bar
from zcachefs.service.joining import taking_over
from zcachefs.service.mountpoints import device_at
from zcachefs.text.escaping import printable
from zcachefs.text.units import format_size, parse_size

EXAMPLE = "zcachefs resize cache.img --size 8G"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("device", metavar="DEVICE", help="an image, a device or a mountpoint")
    parser.add_argument("--size", metavar="SIZE", required=True, help="like 8G")


def run(arguments: Namespace) -> None:
    device, size_bytes = device_at(arguments.device), parse_size(arguments.size)
    with progress_bar(f"resizing {printable(device)}") as progress:
        done = taking_over(device, partial(resize_cache, device, size_bytes, progress))
    print(
        f"{printable(device)}: from {format_size(done.before.size_bytes)} to "
        f"{format_size(done.after.size_bytes)}; objects in it: {done.objects:,}"
    )
