"""Extended attributes, packed. A file keeps them in a chunk, and a directory in memory."""

import errno
import struct

from zcachefs.errors import posix_error

MOST_BYTES = 4096
"""For the values of one file or directory together, and as much again for their names."""

_LENGTHS = struct.Struct("<BH")


def decode(packed: bytes) -> dict[bytes, bytes]:
    found, at = {}, 0
    while at + _LENGTHS.size <= len(packed):
        name_bytes, value_bytes = _LENGTHS.unpack_from(packed, at)
        value_at = at + _LENGTHS.size + name_bytes
        at = value_at + value_bytes
        found[packed[value_at - name_bytes : value_at]] = packed[value_at:at]
    return found


def changed(packed: bytes, name: bytes, value: bytes | None) -> bytes:
    """With that one set, or for None, removed."""
    found = decode(packed)
    if value is not None:
        found[name] = value
    elif found.pop(name, None) is None:
        raise posix_error(errno.ENODATA)
    names_bytes = sum(map(len, found)) + _LENGTHS.size * len(found)
    if max(names_bytes, sum(map(len, found.values()))) > MOST_BYTES:
        raise posix_error(errno.ENOSPC)
    return b"".join(_LENGTHS.pack(len(key), len(each)) + key + each for key, each in found.items())
