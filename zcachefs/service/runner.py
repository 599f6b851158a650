"""Starts a service, runs it until it is told to stop, and stops it cleanly."""

import gc
import logging
import os
import resource
import signal
import socket
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from zcachefs.cache.namespace import Namespace
from zcachefs.cache.opening import open_cache
from zcachefs.errors import UsageError
from zcachefs.service import notify
from zcachefs.service.addresses import listening
from zcachefs.service.connections import Handler, accept
from zcachefs.service.control import MOST_CONNECTIONS, Control
from zcachefs.service.joining import dismiss_displaced, taking_over
from zcachefs.service.settings import ServiceOptions
from zcachefs.shared.server import Server

if TYPE_CHECKING:
    from zcachefs.fuse.filesystem import Filesystem
    from zcachefs.fuse.origin.tree import Tree
    from zcachefs.fuse.session import Session
    from zcachefs.nbd.origin import Origin

log = logging.getLogger("zcachefs")

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_MOST_SCRAPERS = 64
_DESERTED_SECONDS = 1.0


class Service:
    def __init__(self, options: ServiceOptions, on_ready: Callable[[], None]) -> None:
        self._options = options
        self._on_ready = on_ready
        self._servers: list[tuple[socket.socket, Handler, int, Callable[[], bytes]]] = []
        self._session: Session | None = None
        self._chores: list[Callable[[], Awaitable[None]]] = [notify.feed_watchdog]
        self._origin: Origin | None = None
        self._control: Control | None = None
        self._signalled = False
        self._stop = trio.Event()

    def run(self) -> None:
        for number in _STOP_SIGNALS:  # Neither the start nor the stop is cut short.
            signal.signal(number, self._note_signal)
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 8192), most_files))
        failure = None
        try:
            with ExitStack() as undo, ExitStack() as stack:
                self._start(stack, undo)
                undo.pop_all()
                gc.freeze()
                trio.run(self._serve)
                notify.notify("STOPPING=1")
            log.info("stopped cleanly")
        except BaseException as error:
            failure = error
            raise
        finally:
            if self._control:
                self._control.close(failure)

    def _start(self, stack: ExitStack, undo: ExitStack) -> None:
        """What can be refused without the cache comes first; `undo` removes what was made."""
        options = self._options
        addresses = {"memcached": options.memcached, "NBD": options.nbd, "metrics": options.metrics}
        listeners = {
            what: stack.enter_context(listening(address, what, options.socket_mode))
            for what, address in addresses.items()
            if address
        }
        tree = None
        if options.origin and not options.nbd:
            from zcachefs.fuse.origin.tree import Tree
            from zcachefs.syscalls.heap import keep_freed_memory

            keep_freed_memory()
            tree = Tree(options.origin)
        elif options.origin:
            self._origin = stack.enter_context(closing(_open_disk(options.origin, options)))
        if options.mountpoint:
            _make_directories(Path(options.mountpoint), undo)
        self._control = Control(options, self._stop.set)
        namespace = self._open(stack, undo, takes_keys=tree is None)
        self._add_control(self._control, namespace, stack, takes_keys=tree is None)
        self._add_servers(namespace, listeners, stack)
        if options.mountpoint:
            from zcachefs.fuse.session import Session

            filesystem = self._filesystem(namespace, tree, self._control)
            session = Session(filesystem, options.device, options.mountpoint, options.mount_options)
            self._session = stack.enter_context(closing(session))

    def _open(self, stack: ExitStack, undo: ExitStack, *, takes_keys: bool) -> Namespace:
        options = self._options
        dismiss_displaced(options.device)
        existed = os.path.lexists(options.device)
        run = replace(options.run, in_passes=not takes_keys)
        opening = partial(open_cache, options.device, options.wanted, run, takes_keys=takes_keys)
        if options.on_demand:
            namespace = opening()
        else:
            namespace = taking_over(options.device, opening, with_clients=True)
        if not existed:
            undo.callback(os.unlink, options.device)
        return stack.enter_context(closing(namespace))

    def _add_control(
        self, control: Control, namespace: Namespace, stack: ExitStack, *, takes_keys: bool
    ) -> None:
        guests = stack.enter_context(closing(Server(namespace))) if takes_keys else None
        control.attach(namespace, guests)
        for listener in control.listeners:
            self._servers.append((listener, control.serve, MOST_CONNECTIONS, control.refusal))
        if guests:
            self._chores.append(guests.run)
        if guests and self._options.on_demand:
            self._chores.append(partial(self._stop_once_deserted, guests))

    async def _stop_once_deserted(self, guests: Server) -> None:
        await guests.await_desertion(_DESERTED_SECONDS)
        self._stop.set()

    def _filesystem(
        self, namespace: Namespace, tree: "Tree | None", control: Control
    ) -> "Filesystem":
        if tree is None:
            from zcachefs.fuse.operations import Operations

            return Operations(namespace)
        from zcachefs.fuse.origin.operations import OriginOperations
        from zcachefs.fuse.origin.settings import Settings
        from zcachefs.service.hangs import Hangs

        options = self._options
        settings = Settings(options.revalidate_seconds, options.read_only, options.discard_cached)
        operations = OriginOperations(namespace, tree, settings)
        hangs = Hangs(operations, options.mountpoint or "", self._stop.set)
        control.commands[b"is-hung"] = hangs.is_hung
        self._chores.append(hangs.stop_once_unmounted)
        return operations

    def _add_servers(
        self, namespace: Namespace, listeners: dict[str, socket.socket], stack: ExitStack
    ) -> None:
        options = self._options
        if listener := listeners.get("memcached"):
            from zcachefs.memcached import server

            memcached = server.Server(namespace)
            self._servers.append(
                (listener, memcached.serve, server.MOST_CONNECTIONS, memcached.refuse)
            )
            self._chores.append(memcached.run_delayed_flushes)
        if self._origin:
            from zcachefs.nbd import connection
            from zcachefs.nbd.export import Export

            settings = options.write_around, options.discard_cached, options.sequential_cutoff_bytes
            export = Export(namespace, self._origin, *settings)
            stack.enter_context(closing(export))
            handler = partial(connection.serve, export)
            self._servers.append((listeners["NBD"], handler, connection.MOST_CONNECTIONS, bytes))
            self._chores.append(export.run)
        if listener := listeners.get("metrics"):
            from zcachefs.service.metrics import Metrics

            self._servers.append((listener, Metrics(namespace).serve, _MOST_SCRAPERS, bytes))

    async def _serve(self) -> None:
        stop = self._stop
        with trio.open_signal_receiver(*_STOP_SIGNALS) as signals:

            async def stop_on_signal() -> None:
                if not self._signalled:
                    await anext(signals)
                stop.set()

            async with trio.open_nursery() as nursery:
                nursery.start_soon(stop_on_signal)
                for chore in self._chores:
                    nursery.start_soon(chore)
                for server in self._servers:
                    nursery.start_soon(accept, *server)
                if self._session:
                    nursery.start_soon(self._session.serve, stop)
                nursery.start_soon(self._announce)
                try:
                    await stop.wait()
                finally:
                    stop.set()  # Should a task fail: the mount ends only by this.
                nursery.cancel_scope.cancel()

    async def _announce(self) -> None:
        options = self._options
        if self._session:
            with suppress(OSError):  # Unmounted already.
                await self._session.probe()
        places = options.mountpoint, options.memcached, options.nbd, options.metrics
        where = ", ".join(str(place) for place in places if place) or "its control socket"
        log.info("serving %s at %s", options.device, where)
        notify.notify("READY=1")
        self._on_ready()

    def _note_signal(self, *_: object) -> None:
        self._signalled = True


def _open_disk(name: str, options: ServiceOptions) -> "Origin":
    if os.path.isabs(name):
        from zcachefs.nbd.local import LocalOrigin

        return LocalOrigin(name, options.device, read_only=options.read_only)
    from zcachefs.nbd.remote import RemoteOrigin

    return RemoteOrigin(name, options.origin_id, read_only=options.read_only)


def _make_directories(path: Path, undo: ExitStack) -> None:
    for each in reversed((path, *path.parents)):
        if not each.exists():
            try:
                each.mkdir()
            except OSError as error:
                raise UsageError(f"cannot make mountpoint {path}: {error.strerror}") from None
            undo.callback(_remove_if_empty, each)


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
