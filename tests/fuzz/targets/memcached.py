"""A connection in memcached's text, meta or binary protocol."""

import struct
from contextlib import closing

import trio

from tests.fuzz.scenes import SMALL
from tests.fuzz.sockets import PAUSE, converse
from tests.memcached.packets import packet
from tests.rig import Rig
from zcachefs.memcached.server import Server

_SET = packet(1, b"a", bytes(8), b"12")
_COUNT = struct.pack(">QQI", 1, 5, 0)


class Memcached:
    choice_bytes = 0
    seeds = (
        b"set a 1 0 2\r\n12\r\nset b 0 9 1 noreply\r\nx\r\nget a b c\r\ngets large a\r\nquit\r\n",
        b"add a 1 0 2\r\n1"
        + PAUSE
        + b"2\r\ncas a 0 0 1 5 noreply\r\nx\r\ngat 9 a\r\ndelete a 0\r\n",
        b"replace n 0 0 1\r\n7\r\nappend n 0 0 1\r\n1\r\nprepend large 0 0 1\r\n2\r\n",
        b"incr n 1\r\ndecr n 99 noreply\r\ntouch n 100\r\ntouch large -1\r\n",
        b"ms b 1 T5 F1 MA C1 I N9\r\nx\r\nms Yg== 2 b c k O1 E7 q\r\nxy\r\nmd b I T1 x\r\nmn\r\n",
        b"mg a v N1 R2 t c f h k l s u\r\nmg large v T3\r\nma c N0 J5 D2 MD v\r\nme n\r\n",
        b"gats 0" + b" %b" % (b"k" * 240) * 5 + PAUSE + b" n\r\nget" + b" n" * 600 + b"\r\n",
        b"lru_crawler metadump all\r\nstats cachedump 1 5\r\nstats items\r\nstats reset\r\n",
        b"stats\r\nstats settings\r\nstats sizes\r\nstats slabs\r\n",
        b"version\r\nverbosity 1\r\nflush_all 10\r\nflush_all noreply\r\nGET / HTTP/1.1\r\n",
        b"set a 0 0 5000\r\nabc" + PAUSE + b"def",
        b"set a 0 0 99999999\r\nabc",
        _SET + b"".join(packet(code, b"a") for code in (0, 9, 12, 13, 4, 20)) + packet(10),
        _SET[:9]
        + PAUSE
        + _SET[9:]
        + packet(2, b"b", bytes(8))
        + packet(3, b"a", bytes(8), token=5),
        packet(5, b"n", _COUNT) + packet(6, b"c", _COUNT) + packet(14, b"n", value=b"1"),
        packet(5, b"large", _COUNT) + packet(1, b"a", bytes(8), b"x" * 300)[:-9],
        packet(0x1C, b"n", bytes(4)) + packet(0x1D, b"large", bytes(4)) + packet(16, b"items"),
        packet(11) + packet(8, extras=bytes(4)) + packet(0x1B, extras=bytes(4)) + packet(7),
    )

    def __init__(self, scratch):
        pass

    def __call__(self, data):
        rig = Rig(geometry=SMALL)
        with closing(rig.cache):
            rig.set(b"n", b"5")
            rig.set(b"large", bytes(70_000))
            trio.run(_talk, Server(rig.cache), data)
            rig.check_invariants()


async def _talk(server, data):
    await converse(server.serve, data)
    reply = await converse(server.serve, b"set next 0 0 1\r\n!\r\nget next\r\n")
    assert reply == b"STORED\r\nVALUE next 0 1\r\n!\r\nEND\r\n"
