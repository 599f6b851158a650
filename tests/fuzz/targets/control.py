"""A connection to the control socket, which may go on as a shared client's; or one for metrics."""

import json
from contextlib import closing

import trio

from tests.fuzz.scenes import SMALL, forgiving
from tests.fuzz.sockets import PAUSE, converse
from tests.rig import Rig
from zcachefs.service.control import Control
from zcachefs.service.metrics import Metrics
from zcachefs.service.settings import ServiceOptions
from zcachefs.shared import wire
from zcachefs.shared.server import Server

_SETTINGS = {
    **dict.fromkeys(("size", "zone_size", "zone_capacity", "write_budget")),
    "policy": "region",
    "options": {"zdrop": "on"},
    "ram": "1M",
    "sync_interval": 1.0,
    "admission": "all",
    "direct": False,
}
_SESSIONS = [
    [("agree", _SETTINGS), ("make",), ("sync",), ("stats",), ("refuse_too_large", 1 << 40)],
    [("set", b"k", b"v", 0), ("get", b"k"), ("holds", b"k"), ("delete", b"k")],
    [("set_many", [(b"k", b"v"), (b"n", b"5")], 9), ("get_many", [b"k", b"large", b"absent"])],
    [("add", b"n", b"5", 0), ("incr", b"n", 2, 0), ("swap", b"n", b"7", b"8"), ("touch", b"n", 9)],
    [("make",), ("names_from", 0), ("subdirectories",), ("clear",)],
    [("open", b"large", True), ("read", 5, 100), ("close",), ("pop", b"large")],
    [("draft", b"k", 0), ("write", b"piece"), ("commit", False), ("close",)],
]


def _joined(session, path):
    requests = (wire.packer().pack((operation, path, *rest)) for operation, *rest in session)
    return PAUSE.join([b"join\n", *requests])


class ControlSocket:
    choice_bytes = 0
    seeds = (
        PAUSE.join([b"status\n", b"stats\n", b"zones\n", b"sync\n", b"stop-if-displaced\n"]),
        b"stop-if-deserted\n",
        b"GET /metrics?a HTTP/1.1\r\nHost: a" + PAUSE + b"\r\n\r\n",
        *(_joined(session, path) for session in _SESSIONS for path in ([], [b"a", b"b"])),
    )

    def __init__(self, scratch):
        self._device = scratch / "device"
        self._device.touch()

    def __call__(self, data):
        rig = Rig(geometry=SMALL)
        control = Control(ServiceOptions(str(self._device), rig.wanted, rig.run), lambda: None)
        with closing(rig.cache), closing(Server(rig.cache)) as guests:
            try:
                rig.set(b"large", bytes(300_000 if b"large" in data else 1))
                control.attach(rig.cache, guests)
                trio.run(self._talk, rig.cache, control, guests, data)
            finally:
                control.close(None)
            rig.set(b"next", b"!")
            assert rig.get(b"next") == b"!"
            rig.check_invariants()

    async def _talk(self, cache, control, guests, data):
        async def serve(stream):
            # A request of the wrong shape ends its own connection, and is logged.
            with forgiving(data in self.seeds or b"join" not in data):
                await control.serve(stream)

        if data[:1].isupper():
            assert (await converse(Metrics(cache).serve, data))[:9] in (b"", b"HTTP/1.1 ")
            return
        async with trio.open_nursery() as nursery:
            nursery.start_soon(guests.run)
            await converse(serve, data)
            assert "result" in json.loads(await converse(control.serve, b"sync\n"))
            nursery.cancel_scope.cancel()
