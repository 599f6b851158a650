"""Show hits, wear and latency, over the cache's lifetime.

On a mount, a hit is an open for reading and a miss is a lookup of an absent name. Every open
reaches the cache, so hits count the same whether or not the kernel's page cache has the bytes;
reads that it answers add nothing to device reads or latency. Misses that it answers, for a second
after a name was missed twice, are not counted.
"""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from zcachefs.cli import target
from zcachefs.errors import UsageError
from zcachefs.text.escaping import printable
from zcachefs.text.units import format_duration, format_size

EXAMPLE = "zcachefs stats ~/cache --rating 3"

WARRANTY_YEARS = 5


def configure(parser: ArgumentParser) -> None:
    target.add_target(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--rating",
        default="1",
        metavar="DWPD",
        help="the drive writes per day that the drive is rated for, over 5 years (default: 1)",
    )


def run(arguments: Namespace) -> None:
    try:
        rating = float(arguments.rating.lower().removesuffix("dwpd"))
    except ValueError:
        rating = 0
    if not 0 < rating < 1e6:
        raise UsageError(f"rating {arguments.rating!r} is not a number of drive writes per day")
    [figures] = target.ask(arguments.target, "stats")
    if arguments.json:
        print(json.dumps(figures, indent=2))
    else:
        print("\n".join(f"{label:21}{text}" for label, text in rows(figures, rating)))


def rows(figures: dict[str, Any], rating: float = 1) -> Iterator[tuple[str, str]]:
    def size(name: str) -> str:
        return format_size(figures[name])

    def counts(named: dict[str, int]) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in named.items())

    objects, wear = figures["objects"], figures["drive_writes_per_day"]
    yield "device", f"{printable(figures['device'])}, {size('size_bytes')}"
    if figures.get("disk_full"):  # An older service does not say.
        yield "disk full", f"its file system has room for a cache of {size('capacity_bytes')}"
    yield "policy", printable(figures["policy"])
    fill = figures["live_bytes"] / figures["capacity_bytes"]
    yield "holds", f"{objects:,} objects, {size('live_bytes')} ({fill:.0%})"
    yield "largest value", size("max_value_bytes")
    each = f", {8 * figures['index_bytes'] / objects:,.1f} bits an object" if objects else ""
    yield "index", size("index_bytes") + each
    lookups = counts({name: figures[name] for name in ("hits", "misses")})
    yield "hit ratio", f"{figures['hit_ratio']:.1%} ({lookups})"
    served = {name: figures.get(f"bytes_from_{name}", 0) for name in ("cache", "origin")}
    if any(served.values()):
        shown = (f"{format_size(count)} from the {name}" for name, count in served.items())
        yield "served", ", ".join(shown)
    yield "clients wrote", f"{size('user_bytes_written')} in {figures['sets']:,} values"
    yield "device wrote", size("device_bytes_written")
    for cause, written in figures["written"].items():
        yield f"  {cause}", format_size(written)
    yield "write amplification", f"{figures['write_amplification']:.2f}"
    life = ""
    if wear:
        life = f"; a drive rated {rating:g} lasts {WARRANTY_YEARS * rating / wear:.3g} years"
    running = format_duration(figures["running_seconds"])
    yield "drive writes a day", f"{wear:,.2f} over {running}{life}"
    yield "device read", f"{size('device_bytes_read')} in {figures['device_reads']:,} reads"
    if queue := figures.get("read_queue"):
        yield "reads go through", printable(queue)
    yield "objects that left", counts(figures["departed"])
    yield "errors", counts({k: figures[f"{k}_errors"] for k in ("read", "write", "checksum")})
    for operation, percentiles in figures["latency_seconds"].items():
        if percentiles:
            shown = (f"{name} {format_duration(time)}" for name, time in percentiles.items())
            yield f"{operation} latency", ", ".join(shown)
    for name, value in figures["details"].items():
        shown_value = f"{value:.3g}" if isinstance(value, float) else str(value)
        shown_value = format_size(value) if name.endswith("_bytes") else shown_value
        yield name.removesuffix("_bytes").replace("_", " "), printable(shown_value)
