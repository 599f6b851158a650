"""Reads a web server's access log, in the common or the combined format.

The key is the virtual host, if the line begins with one, and the target with its query. A line is
replayed as a cache in front of the server would have seen it: see `operations.answered`.
"""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache

from zcachefs.replay import cells
from zcachefs.replay.operations import LEFT_OUT, answered
from zcachefs.replay.requests import DELETE, GET, LOOKUP, Batches, Request, TraceError

# Servers escape a quote with a backslash, but old ones did not: the status marks the true end.
# Groups are atomic, not possessive: Debian 12's Python matches a possessive group wrongly.
_ENTRY = re.compile(
    rb"(?P<who>[^\[]*+(?>(?:\[(?!\d\d?/)[^\[]*+)*))"
    rb"\[(?P<minute>\d\d?/\w{3}/\d{4}:\d\d:\d\d):(?P<second>\d\d(?:\.\d{1,9})?)"
    rb"(?: (?P<zone>[-+]\d{4}))?\]\s+"
    rb'"(?P<request>(?>(?:[^"\\]++|\\.|"(?!\s++(?:\d{3}|-)\s))*))"\s+'
    rb"(?P<status>\d{3}|-)\s+(?P<size>\d{1,18}|-)(?P<rest>\s.*)?"
)
_REQUEST = re.compile(rb"([A-Z][A-Z_-]*+) ++(\S.*?)(?: HTTP/[\d.]+)? ?")
_FIELD = re.compile(rb'"(?>(?:[^"\\]|\\.)*)"|\S+')
_HOST = re.compile(rb'(?i)(?:\w*host[=:])?"?((?:[a-z\d-]+\.)+[a-z]{2,})(?::\d+)?"?')
_ADDRESS = re.compile(rb"[\d.]+,?|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]*,?|unknown,|-")
_METHODS = {b"GET": GET, b"HEAD": LOOKUP} | dict.fromkeys(
    (b"POST", b"PUT", b"PATCH", b"DELETE", b"PURGE"), DELETE
)


def is_access_log(lines: list[bytes]) -> bool:
    filled = [line for line in lines if line.strip() and not line.startswith(b"#")][:20]
    entries = [found for line in filled if (found := _ENTRY.fullmatch(line))]
    return bool(entries) and 2 * len(entries) >= len(filled) - 2


def check_added_fields(lines: list[bytes]) -> None:
    """Refuse a log that names several hosts in a field of its own, which would be passed over."""
    hosts: dict[int, bytes] = {}
    for number, line in enumerate(lines, 1):
        if not (entry := _ENTRY.fullmatch(line)):
            continue
        fields = _FIELD.findall(entry["rest"] or b"")
        is_combined = len(fields) >= 2 and fields[0][:1] == fields[1][:1] == b'"'
        for at, added in enumerate(fields[2 * is_combined :]):
            if (host := _HOST.fullmatch(added)) and hosts.setdefault(at, host[1]) != host[1]:
                raise TraceError(
                    f"line {number}: the added field {cells.show(added)} may name the virtual "
                    "host; move the host to the start of each line, or remove the field"
                )


def read_access_log(
    blocks: Iterable[bytes], object_bytes: int | None, left_out: Counter[str]
) -> Batches:
    """Give the requests in blocks of whole lines.

    A crash or a rotation cuts the odd line short, so a few are left out. More than that means
    that the format has changed.
    """
    number = damaged = 0
    for block in blocks:
        batch: list[Request] = []
        for line in block.splitlines():
            number += 1
            try:
                if entry := _ENTRY.fullmatch(line):
                    if isinstance(found := _request(entry, object_bytes), str):
                        left_out[found] += 1
                    else:
                        batch.append(found)
                elif line.strip() and not line.startswith(b"#"):
                    damaged += 1
                    if damaged > 3 + number // 100:
                        raise ValueError(
                            f"{cells.show(line)} is not in the common or the combined log format, "
                            f"nor are {damaged - 1} lines above it; remove them"
                        )
                    left_out["not in the log's format"] += 1
            except ValueError as error:
                yield batch  # The limit may lie before the bad line.
                raise TraceError(f"line {number}: {error}") from None
        yield batch


def _request(entry: re.Match[bytes], object_bytes: int | None) -> Request | str:
    """Make the request of a line, or give the reason to leave the line out."""
    who, minute, second, zone, request_line, status, size, _ = entry.groups()
    if not (request := _REQUEST.fullmatch(request_line)):
        return "with no HTTP request"
    if request[1] not in _METHODS:
        return "with a method that no cache answers"
    operation = answered(_METHODS[request[1]], 0 if status == b"-" else int(status))
    if operation == LEFT_OUT:
        return f"with status {status.decode()}"
    key = _virtual_host(who) + request[2]
    size_bytes = 0 if size == b"-" else int(size)
    if operation == GET:
        size_bytes = object_bytes or len(key) + size_bytes
    return _seconds(minute, zone or b"+0000") + float(second), operation, key, size_bytes, 0.0


@lru_cache(maxsize=4096)
def _virtual_host(who: bytes) -> bytes:
    """Find the virtual host in what precedes the time: `[host] client identity user`.

    Proxies list several addresses for the client, and a user's name may hold blanks.
    """
    words = who.split()
    before = words[: words.index(b"-", 1)] if b"-" in words[1:-1] else words[:-2]
    hosts = [word for word in before[:-1] if not _ADDRESS.fullmatch(word)]
    if len(hosts) > 1:
        raise ValueError(
            f"{cells.show(who)} is more than a virtual host and a client; remove the prefix"
        )
    return b"".join(hosts).lower()


@lru_cache(maxsize=64)
def _seconds(minute: bytes, zone: bytes) -> float:
    try:
        return datetime.strptime((minute + zone).decode(), "%d/%b/%Y:%H:%M%z").timestamp()
    except ValueError:
        raise ValueError(f"time {cells.show(minute)} is not like 31/Jan/2024:12:00") from None
