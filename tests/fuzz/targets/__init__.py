"""A target is made with a scratch directory. It has `seeds`, which are sound inputs, and is called
with any bytes. It makes their checksums right, and raises if a decoder misbehaves.

An input's first `choice_bytes` choose what the rest stands in for, and are not mutated.
"""

from importlib import import_module
from random import Random
from unittest.mock import patch

from crc32c import crc32c

TARGETS = {
    "anchors": ("anchors", "Anchors"),
    "log-region": ("logs", "Log", "region"),
    "log-setgroup": ("logs", "Log", "setgroup"),
    "log-hierarchical": ("logs", "Log", "hierarchical"),
    "log-filter": ("logs", "Log", "filter"),
    "regions": ("extents", "Regions"),
    "pages": ("extents", "Pages"),
    "kernels": ("kernels", "Kernels"),
    "origin": ("origin", "Origin"),
    "memcached": ("memcached", "Memcached"),
    "nbd": ("nbd", "Nbd"),
    "control": ("control", "ControlSocket"),
    "traces": ("traces", "Traces"),
    "settings": ("settings", "Settings"),
}


def make(name, scratch):
    module, kind, *arguments = TARGETS[name]
    maker = getattr(import_module(f"{__name__}.{module}"), kind)
    with patch("os.urandom", Random(0).randbytes):  # So an input means the same in every run.
        return maker(scratch, *arguments)


def chosen(choices, data):
    """The one that an input's first byte stands for, and the rest of the input."""
    return choices[int.from_bytes(data[:1]) % len(choices)], data[1:]


def record_checksum(body, salt, region, offset):
    """The four bytes before a record of the region store."""
    seed = salt ^ ((region << 28 | offset) * 0x9E3779B97F4A7C15 % 2**64) >> 32
    return crc32c(body, seed).to_bytes(4, "little")
