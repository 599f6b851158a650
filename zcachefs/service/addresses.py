"""ADDR: where a server listens."""

import errno
import ipaddress
import logging
import os
import socket
import stat
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from zcachefs.errors import UsageError, start_error

log = logging.getLogger("zcachefs")

_BACKLOG = 1024


@dataclass(frozen=True)
class Address:
    host: str = ""
    port: int = 0
    path: str = ""

    @classmethod
    def parse(cls, text: str, what: str) -> "Address":
        text = text.strip()
        if text.startswith("unix:") and text != "unix:":
            return cls(path=os.path.abspath(text.removeprefix("unix:")))
        host, _, port = text.rpartition(":")
        if not (port.isascii() and port.isdecimal() and 0 < int(port) < 65536):
            raise UsageError(f"{what} {text!r} is not an address; use PORT, HOST:PORT or unix:PATH")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"unix:{self.path}" if self.path else f"{host}:{self.port}"


@contextmanager
def listening(
    addresses: Collection[Address], what: str, mode: int
) -> Iterator[list[socket.socket]]:
    """Listen at each address of one server. `mode` is for a unix socket."""
    with ExitStack() as stack:
        listeners = []
        for address in addresses:
            failure = f"cannot listen on {address} for {what}"
            shares_port = sum(each.port == address.port for each in addresses) > 1
            try:
                if address.path:
                    listeners.append(_unix(address.path, mode, stack))
                else:
                    listeners.append(_tcp(address, what, shares_port, stack))
                listeners[-1].listen(_BACKLOG)
            except OSError as error:
                raise start_error(failure, error) from None
            except UnicodeError as error:
                raise UsageError(f"{failure}: {error}") from None
        yield listeners


def _tcp(address: Address, what: str, shares_port: bool, stack: ExitStack) -> socket.socket:
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    family, *_, where = min(found, key=lambda each: each[0] != socket.AF_INET)
    listener = stack.enter_context(socket.socket(family))
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if shares_port and family == socket.AF_INET6:  # Or [::] would take the port for IPv4 too.
        listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    listener.bind(where)
    if not ipaddress.ip_address(where[0]).is_loopback:
        log.warning("%s has no authentication, and anyone who reaches %s can use it", what, address)
    return listener


def _unix(path: str, mode: int, stack: ExitStack) -> socket.socket:
    listener = stack.enter_context(socket.socket(socket.AF_UNIX))
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise OSError(errno.EEXIST, "a file that is not a socket is in the way")
        probe.setblocking(False)
        if probe.connect_ex(path) == errno.ECONNREFUSED:  # Left by a crash.
            os.unlink(path)
    listener.bind(path)
    stack.callback(Path(path).unlink, missing_ok=True)
    os.chmod(path, mode)  # Nobody can connect until it listens.
    return listener
