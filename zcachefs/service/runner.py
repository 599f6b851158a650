"""Starts a service, runs it until it is told to stop, and stops it cleanly."""

import gc
import logging
import resource
import signal
from collections.abc import Callable
from contextlib import ExitStack, suppress

import trio

from zcachefs.service import notify
from zcachefs.service.assembly import Assembly
from zcachefs.service.connections import accept
from zcachefs.service.settings import ServiceOptions

log = logging.getLogger("zcachefs")

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Service:
    def __init__(self, options: ServiceOptions, on_ready: Callable[[], None]) -> None:
        self._options = options
        self._on_ready = on_ready
        self._signalled = False
        self._stop = trio.Event()
        self._assembly = Assembly(options, self._stop.set)

    def run(self) -> None:
        for number in _STOP_SIGNALS:  # Neither the start nor the stop is cut short.
            signal.signal(number, self._note_signal)
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 8192), most_files))
        failure = None
        try:
            with ExitStack() as undo, ExitStack() as stack:
                self._assembly.build(stack, undo)
                undo.pop_all()
                gc.freeze()
                trio.run(self._serve)
                notify.notify("STOPPING=1")
            log.info("stopped cleanly")
        except BaseException as error:
            failure = error
            raise
        finally:
            if control := self._assembly.control:
                control.close(failure)

    async def _serve(self) -> None:
        assembly, stop = self._assembly, self._stop
        assert assembly.control
        assembly.control.pulse.on_the_loop = trio.lowlevel.current_trio_token().run_sync_soon
        with trio.open_signal_receiver(*_STOP_SIGNALS) as signals:

            async def stop_on_signal() -> None:
                if not self._signalled:
                    await anext(signals)
                stop.set()

            async with trio.open_nursery() as nursery:
                nursery.start_soon(stop_on_signal)
                for chore in (notify.feed_watchdog, *assembly.chores):
                    nursery.start_soon(chore)
                for endpoint in assembly.endpoints:
                    nursery.start_soon(accept, endpoint)
                if assembly.session:
                    nursery.start_soon(assembly.session.serve, stop)
                nursery.start_soon(self._announce)
                try:
                    await stop.wait()
                finally:
                    stop.set()  # Should a task fail: the mount ends only by this.
                nursery.cancel_scope.cancel()

    async def _announce(self) -> None:
        options = self._options
        if session := self._assembly.session:
            with suppress(OSError):  # Unmounted already.
                await session.probe()
        places = options.mountpoint, *options.memcached, *options.nbd, *options.metrics
        where = ", ".join(str(place) for place in places if place) or "its control socket"
        log.info("serving %s at %s", options.device, where)
        notify.notify("READY=1")
        self._on_ready()

    def _note_signal(self, *_: object) -> None:
        self._signalled = True
