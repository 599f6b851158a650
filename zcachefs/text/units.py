"""Sizes, durations and counts as people type and read them."""

import math
import re
from datetime import timedelta

from zcachefs.errors import UsageError

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_PREFIXES = "KMGTP"
_SECONDS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def parse_size(size: int | str, what: str = "size") -> int:
    """Bytes from `4096`, `4G`, `4g`, `4GiB`, `4 GB` or `1.5G`. Every prefix is a power of 1024."""
    found = re.fullmatch(rf"{_NUMBER}\s*(?:([{_PREFIXES}])I?)?B?", str(size).strip().upper())
    if not found or not math.isfinite(float(found[1]) * 1024 ** len(_PREFIXES)):
        raise UsageError(f"{what} {size!r} is not a size; write it like 512M, 4G or 1.5GiB")
    number = float(found[1]) if "." in found[1] else int(found[1])
    return int(number * (1 << 10 * (_PREFIXES.index(found[2]) + 1) if found[2] else 1))


def format_size(size_bytes: float) -> str:
    """`1536` as `1.5 KiB`."""
    unit = "B"
    for prefix in _PREFIXES:
        if abs(size_bytes) < 1024:
            break
        size_bytes /= 1024
        unit = f"{prefix}iB"
    return f"{size_bytes:.2f}".rstrip("0").rstrip(".") + f" {unit}"


def size_flag(size_bytes: int) -> str:
    """As it would be typed, to the MiB: `2T` or `1.5G`."""
    for power in (5, 4, 3):
        text = f"{size_bytes / 1024**power:.2f}".rstrip("0").rstrip(".") + _PREFIXES[power - 1]
        if size_bytes >= 1024**power and parse_size(text) // MIB == size_bytes // MIB:
            return text
    return f"{max(size_bytes // MIB, 1)}M"


def parse_duration(duration: float | str | timedelta, what: str = "duration") -> float:
    """Seconds from `90`, `1.5s`, `250ms`, `10m`, `2h`, `7d` or `1w`."""
    seconds = math.nan
    if isinstance(duration, int | float):
        seconds = duration
    elif isinstance(duration, timedelta):
        seconds = duration.total_seconds()
    elif found := re.fullmatch(rf"{_NUMBER}\s*([a-z]*)", str(duration).strip().lower()):
        seconds = float(found[1]) * _SECONDS.get(found[2], math.nan)
    if not 0 <= seconds < math.inf:
        raise UsageError(f"{what} {duration!r} is not a duration; write it like 90, 1.5s or 2h")
    return seconds


def format_duration(seconds: float) -> str:
    """`0.0015` as `1.5 ms`."""
    units = ("d", 86400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3), ("us", 1e-6)
    unit, length = next((each for each in units if seconds >= each[1]), units[-1])
    return f"{seconds / length:,.1f}".removesuffix(".0") + f" {unit}"


def format_count(count: int, one: str, many: str | None = None) -> str:
    """`1 file`, or `1,200 files`."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step
