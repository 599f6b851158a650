"""Joins a cache's service, starting one if need be; and has such a service make way."""

import json
import os
import socket
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from zcachefs.errors import DeviceError, Error, InUseError, failing_as, from_plain_data
from zcachefs.service.client import Client, ServiceGone
from zcachefs.service.pulse import ROUND_SECONDS, ServiceFrozen

if TYPE_CHECKING:
    from subprocess import Popen

Result = TypeVar("Result")

_MOST_FAILED_STARTS = 3
"""The device may be in use only for a moment, or by a service that has yet to listen."""
_LOOK_SECONDS = 0.02
_PATIENCE_SECONDS = 10
"""How long to wait for another process that is starting the service."""
_NOT_OURS = "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"
"""Not passed on, or the service would tell systemd that its client's unit is stopping."""


def join(device: str, arguments: Mapping[str, Any]) -> socket.socket:
    """A connection to the front for other processes. `arguments` are those of `Cache`."""
    failures, started = 0, time.monotonic()
    with failing_as(f"cannot reach the service of {device}"):
        while not (connection := _joined(device)):
            with _turn_to_start(device) as is_ours:
                if not is_ours and time.monotonic() - started < _PATIENCE_SECONDS:
                    time.sleep(_LOOK_SECONDS)
                elif connection := _joined(device):
                    break
                elif failure := _start(device, arguments):
                    if connection := _joined(device):
                        break
                    if (failures := failures + 1) == _MOST_FAILED_STARTS:
                        raise failure
    return connection


def dismiss(device: str, *, with_clients: bool = False) -> bool:
    """Stop a service that was started on demand, and wait. False if there is none, or it stays.

    Its clients, if any, go on with whichever service has the device next.
    """
    client = Client.of_device(device, on_demand=True)
    return client is not None and _stops(client, "stop" if with_clients else "stop-if-deserted")


def dismiss_displaced(device: str) -> None:
    """Stop the services whose image at that path has been removed or replaced.

    Or their clients would go on reading it, beside those of the new one.
    """
    for client in Client.started_for(device):
        _stops(client, "stop-if-displaced")


def taking_over(device: str, opening: Callable[[], Result], with_clients: bool = False) -> Result:
    """Call `opening`, and again if a service that was started on demand was in the way."""
    with suppress(InUseError):
        return opening()
    while dismiss(device, with_clients=with_clients):
        with suppress(InUseError):
            return opening()
    return opening()


def _stops(client: Client, command: str) -> bool:
    with client, suppress(ServiceGone):
        try:
            if not client.ask(command):
                return False
        except ServiceFrozen:
            raise
        except DeviceError:  # It is another user's.
            return False
        client.receive()
    return True


def _joined(device: str) -> socket.socket | None:
    while client := Client.of_device(device):
        with client, suppress(ServiceGone):
            client.ask("join")
            return client.detach()
    return None


@contextmanager
def _turn_to_start(device: str) -> Iterator[bool]:
    """It only spares a crowd the cost of a start each: the device's lock admits one anyway."""
    with socket.socket(socket.AF_UNIX) as token:
        try:
            token.bind(f"\0zcachefs/starting/{zlib.crc32(os.fsencode(device))}")
        except OSError:
            yield False
        else:
            yield True


def _start(device: str, arguments: Mapping[str, Any]) -> Error | None:
    """Returns a failure that may pass, and raises any other."""
    import subprocess

    environment = {name: value for name, value in os.environ.items() if name not in _NOT_OURS}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    starter = subprocess.Popen(
        [_python(), "-Pm", "zcachefs.service.on_demand", device, json.dumps(arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment,
        start_new_session=True,
    )
    try:
        output, complaints = _outcome_of(starter, device)
    except BaseException:
        starter.kill()
        starter.wait()
        raise
    if output.endswith(b"]\n"):
        error = from_plain_data(*json.loads(output.splitlines()[-1]))
        if isinstance(error, InUseError):
            return InUseError(f"{error} (a program shares its cache only with shared=True)")
        if type(error) is not Error:
            raise error
        return error
    if starter.returncode:
        *_, reason = b"it was killed", *complaints.splitlines()
        return DeviceError(f"cannot start the service of {device}: {os.fsdecode(reason)}")
    return None


def _outcome_of(starter: "Popen[bytes]", device: str) -> tuple[bytes, bytes]:
    """Wait for what it prints, through a recovery of any length, unless its service freezes."""
    from subprocess import TimeoutExpired

    def attempt() -> tuple[bytes, bytes]:
        try:
            return starter.communicate(timeout=ROUND_SECONDS)
        except TimeoutExpired:
            raise TimeoutError from None

    while True:
        with suppress(TimeoutError):
            return attempt()
        if client := Client.of_device(device):
            with client:
                return client.while_alive(attempt)


def _python() -> str:
    """Under uWSGI or mod_wsgi, `sys.executable` is the web server."""
    if os.path.basename(sys.executable).startswith("python"):
        return sys.executable
    return os.path.join(sys.exec_prefix, "bin", "python{}.{}".format(*sys.version_info))
