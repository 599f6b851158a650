"""Draw each zone's group, how full it is, and how much of it is valid and in vOP.

vOP is the part of the data that still serves hits, but is dropped when its zone is erased.
"""

import json
from argparse import ArgumentParser, Namespace
from collections import Counter
from typing import Any

from rich.console import Console
from rich.text import Text

from zcachefs.cli import target
from zcachefs.text.units import format_size

EXAMPLE = "zcachefs zones ~/cache"

Zone = dict[str, Any]

_MOST_BARS = 40
_LETTERS = {
    "empty": (".", "dim"),
    "write": ("W", "bold yellow"),
    "metadata": ("M", "magenta"),
    "retired": ("X", "bold red"),
}
_KEPT, _VOP = "green", "cyan"


def configure(parser: ArgumentParser) -> None:
    target.add_target(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--bars", action="store_true", help="a line a zone, however many")


def run(arguments: Namespace) -> None:
    [zones] = target.ask(arguments.target, "zones")
    if arguments.json:
        print(json.dumps(zones, indent=2))
        return
    console = Console(highlight=False)
    console.print(summary(zones))
    if arguments.bars or len(zones) <= _MOST_BARS:
        console.print(_bars(zones, console.width))
    else:
        console.print(grid(zones, console.width))


def summary(zones: list[Zone]) -> Text:
    groups = ", ".join(f"{n} {group}" for group, n in Counter(z["group"] for z in zones).items())
    capacity = sum(zone["capacity_bytes"] for zone in zones)
    written, valid, vop = (
        sum(zone[f"{part}_bytes"] for zone in zones) / capacity
        for part in ("written", "valid", "vop")
    )
    return Text(
        f"{len(zones)} zones of {format_size(capacity / len(zones))}: {groups}\n"
        f"{written:.0%} written, {valid:.0%} valid, {vop:.0%} in vOP"
    )


def grid(zones: list[Zone], width: int, most_rows: int | None = None) -> Text:
    """A character a zone, or if they would not fit the rows, every so many."""
    columns = max((width - 8) // 10 * 10, 10)
    step = -(-len(zones) // (columns * most_rows)) if most_rows else 1
    text = Text()
    for number, zone in enumerate(zones[::step]):
        if number % columns == 0:
            text.append(f"\n{zone['zone']:6} ", "dim")
        tenths = min(10 * zone["valid_bytes"] // zone["capacity_bytes"], 9)
        colour = _VOP if 2 * zone["vop_bytes"] > zone["valid_bytes"] else _KEPT
        digit = "abcdefghij"[tenths] if colour == _KEPT and zone["valid_bytes"] else str(tenths)
        text.append(*_LETTERS.get(zone["group"], (digit, colour)))
    text.append("\n\n0-9 tenths valid, mostly in vOP (a-j mostly not)\n", "dim")
    text.append("W write  M metadata  . empty  X retired", "dim")
    return text.append(f"  (one zone in {step})" if step > 1 else "", "dim")


def _bars(zones: list[Zone], width: int) -> Text:
    width = max(min(width - 38, 60), 10)
    text = Text(f"\n  zone group    {'':{width}} written valid   vOP\n", "")
    for zone in zones:
        written, valid, vop = (
            zone[f"{part}_bytes"] / zone["capacity_bytes"] for part in ("written", "valid", "vop")
        )
        text.append(f"{zone['zone']:6} {zone['group']:9}")
        drawn = 0
        parts = (
            (valid - vop, "#", _KEPT),
            (valid, "+", _VOP),
            (written, "-", "red"),
            (1, ".", "dim"),
        )
        for share, mark, style in parts:
            text.append(mark * (round(share * width) - drawn), style)
            drawn = max(drawn, round(share * width))
        text.append(f"{written:8.0%}{valid:6.0%}{vop:6.0%}\n")
    return text.append("\n# valid  + valid, in vOP  - garbage  . unwritten", "dim")
