"""Verify a stopped cache, without writing to it. Exits with 0 if it is sound.

Checks the superblocks, the metadata log, the zMap, the write pointers and every checksum.
"""

from argparse import ArgumentParser, Namespace
from functools import partial

from zcachefs.cache.check import check_cache
from zcachefs.cli.progress import progress_bar
from zcachefs.service.joining import taking_over
from zcachefs.service.mountpoints import device_at
from zcachefs.text.escaping import printable
from zcachefs.text.units import format_count, format_size

EXAMPLE = "zcachefs check cache.img"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("device", metavar="DEVICE", help="an image, a device or a mountpoint")


def run(arguments: Namespace) -> int:
    device = device_at(arguments.device)
    name = printable(device)
    with progress_bar(f"checking {name}") as progress:
        report = taking_over(device, partial(check_cache, device, progress))
    for problem in report.problems:
        print(printable(problem))
    verdict = "is damaged" if report.problems else "is sound"
    stop = "was stopped cleanly" if report.stopped_cleanly else "the next start will recover it"
    objects, verified = format_count(report.objects, "object"), format_size(report.verified_bytes)
    print(f"{name} {verdict}: {objects}, {verified} read; {stop}")
    return 1 if report.problems else 0
