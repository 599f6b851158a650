"""Turns what the user typed for TRACE into a workload."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from zcachefs.replay import generated
from zcachefs.replay.cachebench import cachebench
from zcachefs.replay.columns import Renames
from zcachefs.replay.lines import head_lines
from zcachefs.replay.names import meaning_of, plain
from zcachefs.replay.requests import TraceError, Workload
from zcachefs.replay.source import Source
from zcachefs.replay.traces import naming, read_trace, refuse_renames

ROLES = (
    "key, volume, op, is_write, is_read, status, time, ttl, op_count, size, key_size, value_size, "
    "offset_bytes, sector, size_bytes, sectors, object_size, response_size, range_start, range_end "
    "and ignore"
)
_GENERATORS = {"zipf": generated.zipf, "unique": generated.unique}
# A comment can end in one place only, or a line of slashes would take exponential time to reject.
_COMMENT = rb"//.*\n|/\*(?:[^*]|\*(?!/))*\*/"
_JSON_OBJECT = re.compile(rb'(?:\s|%b)*\{\s*("[^"]*"\s*:|/[/*]|\})' % _COMMENT)


def parse_renames(options: Iterable[str]) -> Renames:
    """Read the values of `--column`."""
    renames = {}
    for option in options:
        name, equals, role = option.rpartition("=")
        if not equals or not meaning_of(plain(role)):
            raise TraceError(f"--column {option!r} is not NAME=ROLE; the roles are {ROLES}")
        renames[name] = role
    return renames


def open_workload(
    trace: str | os.PathLike[str],
    *,
    object_bytes: int | None = None,
    cache_bytes: int | None = None,
    seed: int = 0,
    repeatable: bool = True,
    renames: Renames | None = None,
) -> Workload:
    """`trace` is a file, `-`, `zipf[:SETTINGS]`, `unique[:SETTINGS]` or `CONFIG.json[:SETTINGS]`.

    A CacheBench configuration is scaled down to `cache_bytes`. A pipe is copied to a temporary
    file if the workload must be `repeatable`.
    """
    path, settings = os.fspath(trace), ""
    name = "standard input" if path == "-" else path if path.isprintable() else repr(path)
    with naming(name):
        if not os.path.exists(path) or os.path.isdir(path):
            kind, _, rest = path.partition(":")
            if kind in _GENERATORS:
                refuse_renames(renames, "a generator")
                size = str(object_bytes) if object_bytes else None
                return _GENERATORS[kind](name, rest, size, seed)
            if os.path.exists(path.rpartition(":")[0]):
                path, _, settings = path.rpartition(":")
        if os.path.isfile(config := os.path.join(path, "config.json")):
            path = config
        source = Source(path, repeatable)
        if _JSON_OBJECT.match(b"\n".join(head_lines(source.head())[:200])):
            if not os.path.isfile(path):
                raise TraceError("it holds JSON; give a CacheBench configuration by its path")
            refuse_renames(renames, "a CacheBench configuration")
            return cachebench(name, Path(path), settings, cache_bytes, object_bytes, seed)
        if settings:
            raise TraceError("only generators and CacheBench configurations take settings")
        return read_trace(name, source, object_bytes, renames or {})
