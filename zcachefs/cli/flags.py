"""The flags that several commands share. The same names serve in `--config` and after `-o`."""

import math
import os
import re
from argparse import ArgumentParser
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple
from urllib.parse import quote

from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.errors import UsageError
from zcachefs.policies.admission import Budget, Rule
from zcachefs.text.units import parse_duration, parse_size

Values = Mapping[str, Any]
"""By flag name, as given: text, True or False for a switch, and a list for one that is repeated."""


class Flag(NamedTuple):
    name: str
    metavar: str | None
    """None for a switch."""
    help: str


FORMAT = [
    Flag("size", "SIZE", "of the cache, like 4G (default: 1G, or all of a block device)"),
    Flag("zone-size", "SIZE", "of an emulated zone (default: about a 128th of the size)"),
    Flag("zone-capacity", "SIZE", "the writable part of an emulated zone (default: all)"),
    Flag("policy", "NAME", "region (default), setgroup, hierarchical or filter"),
    Flag("set", "NAME=VALUE", "an option of the policy; repeat for several"),
]
RUN = [
    Flag("ram", "SIZE", "memory for buffers, beside the index (default: 256M)"),
    Flag("sync-interval", "TIME", "the most that a power cut can undo; 0: no timer (default: 1s)"),
    Flag("ttl", "TIME", "the lifetime of values that get none of their own, like 90 or 2h"),
    Flag("admission", "RULE", "which writes to keep: all (default), random:P or second-chance"),
    Flag("write-budget", "RATE", "refuse writes to keep to a rate, like 50M/s or 3dwpd"),
    Flag("direct", None, "keep an image out of the page cache"),
]
SERVERS = [
    Flag(
        "memcached",
        "ADDR",
        "speak memcached on PORT (loopback), HOST:PORT or unix:PATH",
    ),
    Flag("metrics", "ADDR", "serve Prometheus metrics"),
    Flag("nbd", "ADDR", "export the origin, cached, over NBD"),
    Flag("socket-mode", "MODE", "the permissions of their unix sockets, in octal (default: 600)"),
]
EXPORT = [
    Flag("write-around", None, "writes go to the origin only"),
    Flag("sequential-cutoff", "SIZE", "how much of a scan a full cache keeps (0 or never: all)"),
    Flag("origin-id", "TEXT", "vouch that nothing else wrote the origin while this was the same"),
]
ORIGIN = [
    Flag("origin", "PATH", "the slow directory to mount; with --nbd, a disk, image or nbd:// URI"),
    Flag("revalidate", "TIME", "how long to trust a copy unchecked, or never check (default: 0)"),
    Flag("discard-cached", None, "forget what is cached of the origin at the start"),
    Flag("read-only", None, "refuse changes through every front, Python and put included"),
]
MOUNT = [
    Flag("foreground", None, "stay in the foreground, and log to standard error"),
    Flag("allow-other", None, "let other users in, as far as the files' modes allow"),
]
REPEATED = "set", "memcached", "metrics", "nbd"
SERVICE = {flag.name: flag for flag in FORMAT + RUN + SERVERS + EXPORT + ORIGIN + MOUNT}


def add(parser: ArgumentParser, title: str, flags: Iterable[Flag]) -> None:
    group = parser.add_argument_group(title)
    for name, metavar, text in flags:
        if metavar is None:
            group.add_argument(f"--{name}", dest=name, action="store_const", const=True, help=text)
        else:
            action = "append" if name in REPEATED else "store"
            group.add_argument(f"--{name}", dest=name, action=action, metavar=metavar, help=text)


def policy_options(values: Values) -> dict[str, str]:
    options = {}
    for setting in values.get("set") or ():
        name, equals, value = setting.partition("=")
        if not equals:
            raise UsageError(f"--set {setting!r} is not NAME=VALUE")
        options[name.strip()] = value
    return options


def format_options(values: Values) -> FormatOptions:
    def size(name: str) -> int | None:
        text = values.get(name)
        return None if text is None else parse_size(text, name.replace("-", " "))

    sizes = size("size"), size("zone-size"), size("zone-capacity")
    return FormatOptions(*sizes, values.get("policy"), policy_options(values))


def revalidate_seconds(values: Values) -> float:
    text = str(values.get("revalidate", 0))
    if text.strip().lower() == "never":
        return math.inf
    try:
        return parse_duration(text)
    except UsageError:
        raise UsageError(f"revalidate {text!r} is not 0, a time like 10m, or never") from None


def socket_mode(values: Values) -> int:
    text = str(values.get("socket-mode", "600"))
    if not (found := re.fullmatch(r"(?:0o?)?([0-7]{3})", text.strip())):
        raise UsageError(f"socket mode {text!r} is not three octal digits, like 660")
    return int(found[1], 8)


def sequential_cutoff_bytes(values: Values) -> int | None:
    if (text := values.get("sequential-cutoff")) is None:
        return None
    return 0 if text.strip().lower() == "never" else parse_size(text, "sequential cutoff")


def is_uri(origin: str) -> bool:
    return re.match(r"[a-z+]+://", origin) is not None


def anchored(path: str, folder: str) -> str:
    """A path, or the socket in a URI, as seen from that folder."""
    if is_uri(path):
        start = quote(os.fsencode(os.path.abspath(folder)))
        return re.sub(r"(?<=[?&;]socket=)(?!/|%2[Ff])", f"{start}/", path)
    return os.path.join(folder, os.path.expanduser(path))


def run_options(values: Values) -> RunOptions:
    def given(name: str, default: str) -> str:
        return default if values.get(name) is None else str(values[name])

    budget = values.get("write-budget")
    return RunOptions(
        ram_bytes=parse_size(given("ram", "256M"), "ram"),
        sync_interval_seconds=parse_duration(given("sync-interval", "1"), "sync interval"),
        ttl_seconds=parse_duration(given("ttl", "0"), "ttl") or None,
        admission=Rule.parse(given("admission", "all")),
        write_budget=None if budget is None else Budget.parse(budget),
        direct=bool(values.get("direct")),
    )
