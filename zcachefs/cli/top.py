"""Watch a cache live; Ctrl-C ends it. In a pipe it prints one view, or --count of them."""

import itertools
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from zcachefs.cli import stats, target, zones
from zcachefs.errors import UsageError
from zcachefs.text.units import format_size, parse_duration

EXAMPLE = "zcachefs top ~/cache --interval 2"

_SHOWN = {
    *("device", "policy", "holds", "index", "hit ratio", "served"),
    *("write amplification", "read latency"),
}


def configure(parser: ArgumentParser) -> None:
    target.add_target(parser)
    parser.add_argument("--interval", default="1", metavar="TIME", help="between views")
    parser.add_argument("--count", type=int, metavar="N", help="stop after so many views")


def run(arguments: Namespace) -> None:
    seconds = max(parse_duration(arguments.interval, "interval"), 0.05)
    if arguments.count is not None and arguments.count < 1:
        raise UsageError("--count must be 1 or more")
    console = Console(highlight=False)
    views = _views(arguments.target, seconds, console)
    with suppress(KeyboardInterrupt):
        if not console.is_terminal or console.is_dumb_terminal:
            for view in itertools.islice(views, arguments.count or 1):
                console.print(view, end="\n\n")
            return
        with Live(console=console, auto_refresh=False) as live:
            for view in itertools.islice(views, arguments.count):
                live.update(view, refresh=True)


def _views(path: str, seconds: float, console: Console) -> Iterator[Text]:
    [before], then, pause = target.ask(path, "stats"), time.monotonic(), min(seconds, 0.5)
    while True:
        time.sleep(pause)
        figures, table = target.ask(path, "stats", "zones")
        now = time.monotonic()
        rows = [row for row in stats.rows(figures) if row[0] in _SHOWN]
        rows += _rates(before, figures, now - then)
        view = Text()
        for label, text in rows:
            view.append(f"{label:21}", "bold").append(f"{text}\n")
        grid = zones.grid(table, console.width, max(console.height - len(rows) - 9, 1))
        yield Text("\n").join([view, zones.summary(table), grid])
        before, then, pause = figures, now, seconds


def _rates(before: dict[str, Any], after: dict[str, Any], seconds: float) -> list[tuple[str, str]]:
    def rate(name: str) -> float:
        return max(float(after[name] - before[name]), 0) / seconds

    hits, lookups = rate("hits"), rate("hits") + rate("misses")
    ratio = f", {hits / lookups:.1%} hits" if lookups else ""
    fields = "user_bytes_written", "device_bytes_written", "device_bytes_read"
    taken, written, read = (format_size(rate(field)) for field in fields)
    rows = [
        ("requests a second", f"{lookups:,.0f} lookups{ratio}, {rate('sets'):,.0f} writes"),
        ("bytes a second", f"clients wrote {taken}, device wrote {written}, read {read}"),
    ]
    if after.get("bytes_from_cache") or after.get("bytes_from_origin"):
        cached, fetched = (format_size(rate(f"bytes_from_{each}")) for each in ("cache", "origin"))
        rows.append(("served a second", f"{cached} from the cache, {fetched} from the origin"))
    return rows
