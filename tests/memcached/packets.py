"""Requests of the binary protocol."""

import struct

HEADER = struct.Struct(">BBHBxHIIQ")


def packet(code, key=b"", extras=b"", value=b"", token=0, opaque=0):
    size = len(extras) + len(key) + len(value)
    return (
        HEADER.pack(0x80, code, len(key), len(extras), 0, size, opaque, token)
        + extras
        + key
        + value
    )
