"""A connection in NBD's protocol: the handshake, and requests."""

import os
import struct
from contextlib import closing
from functools import partial

import trio

from tests.fuzz.scenes import SMALL
from tests.fuzz.sockets import PAUSE, converse
from tests.rig import Rig, value_of
from zcachefs.nbd import connection
from zcachefs.nbd.export import Export
from zcachefs.nbd.local import LocalOrigin

_DISK = value_of("disk", 50_000)


def _option(number, data=b""):
    return struct.pack(">8sII", b"IHAVEOPT", number, len(data)) + data


def _request(kind, flags=0, offset=4000, length=20):
    head = struct.pack(">IHHQQI", 0x25609513, flags, kind, 1, offset, length)
    return head + b"w" * length * (kind == 1)


_FLAGS, _QUERY = (3).to_bytes(4), struct.pack(">III15s", 0, 1, 15, b"base:allocation")
_PLAIN = _FLAGS + _option(1, b"name")
_STRUCTURED = _FLAGS + _option(8) + _option(10, _QUERY) + _option(7, bytes(6))


class Nbd:
    choice_bytes = 0
    seeds = (
        _FLAGS + _option(3) + _option(6, struct.pack(">I1sHH", 1, b"a", 1, 3)) + _option(2),
        _FLAGS + _option(9, _QUERY) + PAUSE + _option(5) + _option(7, bytes(6)) + _request(0),
        _PLAIN + _request(0, length=9000) + PAUSE + _request(1) + PAUSE + _request(0) + _request(2),
        _PLAIN + _request(1, 1) + _request(4, length=9000) + _request(6, 2) + _request(3),
        _STRUCTURED + b"".join(map(_request, (1, 0, 4, 5, 6, 7, 3))),
        _STRUCTURED + _request(5, 0, 0, 50_000) + PAUSE + _request(0, 4) + _request(7, 8),
    )

    def __init__(self, scratch):
        self._disk = scratch / "disk"

    def __call__(self, data):
        self._disk.write_bytes(_DISK)
        origin = LocalOrigin(str(self._disk), "", read_only=False)
        with closing(origin), closing(Rig(geometry=SMALL).cache) as cache:
            trio.run(self._talk, Export(cache, origin), data)

    async def _talk(self, export, data):
        await converse(partial(connection.serve, export, access=os.R_OK | os.W_OK), data)
        assert await export.read(0, len(_DISK), False) == self._disk.read_bytes()
