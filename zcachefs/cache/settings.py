"""What a cache is made with, and what it is run with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from zcachefs.errors import UsageError
from zcachefs.policies.admission import Budget, Rule
from zcachefs.text.units import MIB, format_size, parse_duration, parse_size

MIN_RAM_BYTES = MIB


@dataclass(frozen=True)
class FormatOptions:
    """Fixed when a cache is made. None means the default, or for an existing cache, whatever."""

    size: int | None = None
    zone_size: int | None = None
    zone_capacity: int | None = None
    policy: str | None = None
    options: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class RunOptions:
    """Free to differ from one start to the next."""

    ram_bytes: int = 256 * MIB
    sync_interval_seconds: float = 1.0
    """0 switches the timer off."""
    ttl_seconds: float | None = None
    """For values that get no TTL from their writer or their directory."""
    admission: Rule = field(default_factory=Rule)
    write_budget: Budget | None = None
    direct: bool = False
    """Keeps an image out of the page cache."""
    is_read_only: bool = False
    """No client may change a key. An origin's copies are still kept."""
    in_passes: bool = False
    """The keys are likely to be read in passes over them all, as a tree of files is."""
    clock: Callable[[], float] | None = None
    """In place of the system's."""
    seed: int | None = None
    """Makes hashing, in a new cache, and every random choice repeatable."""
    background: bool = True
    """Without a background thread there is no timer, and writers do its work, deterministically."""

    def __post_init__(self) -> None:
        if self.ram_bytes < MIN_RAM_BYTES:
            raise UsageError(f"ram {format_size(self.ram_bytes)} is too small; the least is 1M")


def settings_of(arguments: Mapping[str, Any]) -> tuple[FormatOptions, RunOptions]:
    """From the keyword arguments of `Cache`."""

    def size(name: str) -> int | None:
        given = arguments[name]
        return None if given is None else parse_size(given, name.replace("_", " "))

    sizes = size("size"), size("zone_size"), size("zone_capacity")
    budget = arguments["write_budget"]
    return FormatOptions(*sizes, arguments["policy"], arguments["options"] or {}), RunOptions(
        parse_size(arguments["ram"], "ram"),
        parse_duration(arguments["sync_interval"], "sync interval"),
        admission=Rule.parse(str(arguments["admission"])),
        write_budget=None if budget is None else Budget.parse(str(budget)),
        direct=arguments["direct"],
    )
