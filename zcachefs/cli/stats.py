"""Show hits, wear and latency, over the cache's lifetime.

On a mount, a hit is an open for reading and a miss is a lookup of an absent name. Every open
reaches the cache, so hits count the same whether or not the kernel's page cache has the bytes;
reads that it answers add nothing to device reads or latency. Misses that it answers, for a second
after a name was missed twice, are not counted.
"""

import json
import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from zcachefs.cli import target
from zcachefs.errors import UsageError
from zcachefs.text.escaping import printable
from zcachefs.text.units import MIB, format_count, format_duration, format_size

EXAMPLE = "zcachefs stats ~/cache --rating 3"

WARRANTY_YEARS = 5

# Below these a ratio shows fixed costs or a first burst, and not the load. JSON always has it.
_LEAST_OBJECTS = 1000
_LEAST_FILL = 0.1
_LEAST_WRITTEN_BYTES = MIB
_LEAST_RUNNING_SECONDS = 3600

Figures = dict[str, Any]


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


def rows(figures: Figures, rating: float = 1) -> Iterator[tuple[str, str]]:
    def size(name: str) -> str:
        return format_size(figures[name])

    def counts(named: dict[str, int]) -> str:
        shown = [f"{count:,} {name}" for name, count in named.items() if count]
        return ", ".join(shown) or "none"

    fill = figures["live_bytes"] / figures["capacity_bytes"]
    yield "device", f"{printable(figures['device'])}, {size('size_bytes')}"
    if figures.get("disk_full"):  # An older service does not say.
        yield "disk full", f"its file system has room for a cache of {size('capacity_bytes')}"
    yield "policy", printable(figures["policy"])
    objects = format_count(figures["objects"], "object")
    yield "holds", f"{objects}, {size('live_bytes')} ({fill:.0%} full)"
    yield "largest value", f"may be {size('max_value_bytes')}"
    yield "index", size("index_bytes") + _index_share(figures, fill)
    yield "hit ratio", _hit_ratio(figures)
    served = {name: figures.get(f"bytes_from_{name}", 0) for name in ("cache", "origin")}
    if any(served.values()):
        shown = (f"{format_size(count)} from the {name}" for name, count in served.items())
        yield "served", ", ".join(shown)
    values = format_count(figures["sets"], "value")
    yield "clients wrote", f"{size('user_bytes_written')} in {values}"
    yield "device wrote", size("device_bytes_written")
    for cause, written in figures["written"].items():
        if written:
            yield f"  {cause}", format_size(written)
    yield "write amplification", _amplification(figures)
    yield "drive writes a day", _wear(figures, rating)
    reads = format_count(figures["device_reads"], "read")
    yield "device read", f"{size('device_bytes_read')} in {reads}"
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


def _index_share(figures: Figures, fill: float) -> str:
    if figures["objects"] < _LEAST_OBJECTS or fill < _LEAST_FILL:
        return ""
    each_bytes = figures["index_bytes"] / figures["objects"]
    each = f"{8 * each_bytes:.1f} bits" if each_bytes < 8 else f"{each_bytes:,.0f} bytes"
    return f", {each} an object"


def _hit_ratio(figures: Figures) -> str:
    hits, misses = figures["hits"], figures["misses"]
    if not hits + misses:
        return "no lookups yet"
    lookups = f"{format_count(hits, 'hit')}, {format_count(misses, 'miss', 'misses')}"
    return f"{figures['hit_ratio']:.1%} ({lookups})"


def _amplification(figures: Figures) -> str:
    if figures["user_bytes_written"] < _LEAST_WRITTEN_BYTES:
        return f"shown once clients have written {format_size(_LEAST_WRITTEN_BYTES)}"
    return f"{figures['write_amplification']:.2f}"


def _wear(figures: Figures, rating: float) -> str:
    if figures["running_seconds"] < _LEAST_RUNNING_SECONDS:
        return f"shown once it has run for {format_duration(_LEAST_RUNNING_SECONDS)}"
    wear = figures["drive_writes_per_day"]
    years = WARRANTY_YEARS * rating / wear if wear else math.inf
    if years > 100:
        life = "over 100 years"
    elif years >= 2:
        life = f"{years:.0f} years"
    else:
        life = format_count(max(round(365 * years), 1), "day")
    running = format_duration(figures["running_seconds"])
    return f"{wear:,.2f} over {running}; at that, a drive rated {rating:g} lasts {life}"
