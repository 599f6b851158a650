"""What the names in a trace's header stand for.

Names are compared in lower case and without punctuation, so `Size (bytes)` is `sizebytes`.
"""

import re
from typing import NamedTuple

from zcachefs.replay.ranges import SECTOR_BYTES

BLOCKS = -1
"""The unit of a position or a length that counts the cache's blocks, whatever their size."""

# Where a header has two names for a role, the earlier in this table plays it.
_NAMES = {
    "key": "key cachekey keyid keyname objid objectid objectkey object obj item itemid url uri "
    "requesturi path filename file fileid hashedpathquery hashedhostpathquery hashedhostandpath "
    "anonymizedkey blockid id",
    "position": "offset iooffset fileoffset byteoffset lbn lba sector startsector block "
    "blocknumber blockno",
    "size": "size iosize requestsize bytes nbytes length len sectors nsectors numsectors "
    "sectorcount blocks nblocks numblocks blockcount",
    "object_size": "objsize objectsize itemsize filesize",
    "response_size": "responsesize responsebytes bytessent bodybytessent",
    "header_size": "responseheadersize",
    "value_size": "valuesize valsize valuelen valuelength",
    "key_size": "keysize keylen keylength",
    "range_start": "rangestart",
    "range_end": "rangeend",
    "operation": "op operation opcode optype opname iotype rw rwbs readwrite iswrite isread "
    "command cmd method httpmethod requestmethod action verb requesttype type",
    "status": "status statuscode httpstatus responsecode",
    "time": "time timestamp optime ts datetime clocktime starttime arrivaltime timelocal "
    "relativeunix timestmap requesttime",  # Alibaba's own description has the misspelling.
    "date": "date",
    "ttl": "ttl",
    "repeat": "opcount",
    "volume": "volume volumeid vol volid disk diskid disknumber deviceid lun asu rsshardid vhost "
    "virtualhost bucket namespace tenant tenantid db database keyspace query uriquery querystring",
    # Beside a key, these may as well describe the client.
    "disk": "host hostname server device dev",
    "ignore": "ignore",
}
_SECONDS = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_BYTES = {"b": 1, "bytes": 1, "inbytes": 1}
_EXTENTS = {**_BYTES, "sectors": SECTOR_BYTES, "insectors": SECTOR_BYTES, "blocks": BLOCKS}
_SUFFIXES: dict[str, dict[str, float]] = {
    "time": {**_SECONDS, "utc": 0, "days": 86400},
    "date": {**_SECONDS, "utc": 0, "days": 86400},
    "ttl": _SECONDS,
    "position": {**_EXTENTS},
    "size": {**_EXTENTS},
    **{f"{each}_size": {**_BYTES} for each in ("object", "response", "value", "key")},
}
_HARMLESS = re.compile(
    r".*(latency|duration|elapsed|timetaken|firstbyte|ttfb|useragent|referr?er|contenttype).*"
    r"|(client|remote|nextaccess|unnamed).*"
    r"|(response|resp|service|upstream.*|end|finish|completion)time(stamp)?(s|ms|us|ns)?"
    r"|(is|cache)?hits?|xcache|cachestatus|mime(type)?|protocol|country|ip|ipaddress"
    r"|user(id|name)?|(session|request|req|trace|thread|process)id|session|thread|process|pid|tid"
    r"|cpu|index|row|line|seq|sequence|(note|comment|remark)s?|description"
)


class Meaning(NamedTuple):
    role: str
    rank: int
    """Of two columns with one role, that of the lower rank plays it."""
    unit: float
    """In seconds or bytes, or `BLOCKS`; 0 where the name does not say."""


def _implied_unit(name: str) -> int:
    if "sector" in name or name in ("lbn", "lba"):
        return SECTOR_BYTES
    return BLOCKS if "block" in name else int("byte" in name)


_MEANINGS = {
    name + suffix: Meaning(role, rank, unit or _implied_unit(name) * (role in ("position", "size")))
    for role, names in _NAMES.items()
    for rank, name in enumerate(names.split())
    for suffix, unit in {"": 0, **_SUFFIXES.get(role, {})}.items()
}


def plain(name: bytes | str) -> str:
    """Reduce a column's name to the form in which names are compared."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else name
    return re.sub(r"[\W_]", "", text.lower().replace("µ", "u"))


def meaning_of(name: str) -> Meaning | None:
    return _MEANINGS.get(name)


def is_harmless(name: str) -> bool:
    """Tell whether a column is known to be about the client or the outcome, not the request."""
    return bool(_HARMLESS.fullmatch(name))
