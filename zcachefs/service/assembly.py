"""Puts a service together: its sockets, its origin, its cache and the fronts that were asked for.

A front is imported only if it is wanted, so that the others cost neither time nor memory.
"""

import os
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
from zcachefs.service.addresses import listening
from zcachefs.service.connections import Endpoint
from zcachefs.service.control import MOST_CONNECTIONS, Control
from zcachefs.service.disk_access import access_to
from zcachefs.service.joining import dismiss_displaced, taking_over
from zcachefs.service.settings import ServiceOptions
from zcachefs.shared.server import Server
from zcachefs.syscalls.peers import peer_of

if TYPE_CHECKING:
    from zcachefs.fuse.filesystem import Filesystem
    from zcachefs.fuse.origin.tree import Tree
    from zcachefs.fuse.session import Session
    from zcachefs.nbd.export import Export
    from zcachefs.nbd.origin import Origin

_MOST_SCRAPERS = 64
_DESERTED_SECONDS = 1.0


class Assembly:
    """What the event loop is to run, once `build` has returned."""

    def __init__(self, options: ServiceOptions, stop: Callable[[], None]) -> None:
        self._options = options
        self._stop = stop
        self.endpoints: list[Endpoint] = []
        self.chores: list[Callable[[], Awaitable[None]]] = []
        self.session: Session | None = None
        self.control: Control | None = None
        """For the caller to close, after all else and even if `build` fails."""

    def build(self, stack: ExitStack, undo: ExitStack) -> None:
        """`stack` closes what this opens, and `undo` removes the files that it makes.

        What can be refused without the cache comes first.
        """
        options = self._options
        addresses = {"memcached": options.memcached, "NBD": options.nbd, "metrics": options.metrics}
        listeners = {
            what: stack.enter_context(listening(each, what, options.socket_mode))
            for what, each in addresses.items()
        }
        tree = disk = None
        if options.origin and not options.nbd:
            from zcachefs.fuse.origin.tree import Tree
            from zcachefs.syscalls.heap import keep_freed_memory

            keep_freed_memory()
            tree = Tree(options.origin)
        elif options.origin:
            disk = stack.enter_context(closing(_open_disk(options.origin, options)))
        if options.mountpoint:
            _make_directories(Path(options.mountpoint), undo)
        self.control = Control(options, self._stop)
        namespace = self._open(stack, undo, takes_keys=tree is None)
        self._add_control(self.control, namespace, stack, takes_keys=tree is None)
        self._add_servers(namespace, disk, listeners, stack)
        if options.mountpoint:
            from zcachefs.fuse.session import Session

            filesystem = self._filesystem(namespace, tree, self.control)
            session = Session(filesystem, options.device, options.mountpoint, options.mount_options)
            self.session = stack.enter_context(closing(session))

    def _open(self, stack: ExitStack, undo: ExitStack, *, takes_keys: bool) -> Namespace:
        options = self._options
        dismiss_displaced(options.device)
        existed = os.path.lexists(options.device)
        run = replace(options.run, in_passes=not takes_keys, is_read_only=options.read_only)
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
        self.endpoints.append(
            Endpoint(control.listeners, control.serve, MOST_CONNECTIONS, control.refuse)
        )
        if guests:
            self.chores.append(guests.run)
        if guests and self._options.on_demand:
            self.chores.append(partial(self._stop_once_deserted, guests))

    async def _stop_once_deserted(self, guests: Server) -> None:
        await guests.await_desertion(_DESERTED_SECONDS)
        self._stop()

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
        hangs = Hangs(operations, options.mountpoint or "", self._stop)
        control.commands[b"is-hung"] = hangs.is_hung
        self.chores.append(hangs.stop_once_unmounted)
        return operations

    def _add_servers(
        self,
        namespace: Namespace,
        disk: "Origin | None",
        listeners: dict[str, list[socket.socket]],
        stack: ExitStack,
    ) -> None:
        options = self._options
        if listeners["memcached"]:
            from zcachefs.memcached import server

            memcached = server.Server(namespace)
            self.endpoints.append(
                Endpoint(
                    listeners["memcached"],
                    memcached.serve,
                    server.MOST_CONNECTIONS,
                    memcached.refuse,
                )
            )
            self.chores.append(memcached.run_delayed_flushes)
        if disk:
            from zcachefs.nbd import connection
            from zcachefs.nbd.export import Export

            settings = options.write_around, options.discard_cached, options.sequential_cutoff_bytes
            export = Export(namespace, disk, *settings)
            stack.enter_context(closing(export))
            handler = partial(_serve_disk, export, disk.name, namespace.owners)
            self.endpoints.append(Endpoint(listeners["NBD"], handler, connection.MOST_CONNECTIONS))
            self.chores.append(export.run)
        if listeners["metrics"]:
            from zcachefs.service.metrics import Metrics

            self.endpoints.append(
                Endpoint(listeners["metrics"], Metrics(namespace).serve, _MOST_SCRAPERS)
            )


async def _serve_disk(
    export: "Export", origin: str, owners: set[int], stream: trio.SocketStream
) -> None:
    from zcachefs.nbd import connection

    client = peer_of(stream.socket)
    access = await trio.to_thread.run_sync(
        access_to, origin, client, owners, abandon_on_cancel=True
    )
    await connection.serve(export, stream, access)


def _open_disk(name: str, options: ServiceOptions) -> "Origin":
    if os.path.isabs(name):
        from zcachefs.nbd.local import LocalOrigin

        return LocalOrigin(name, options.device, options.origin_id, read_only=options.read_only)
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
