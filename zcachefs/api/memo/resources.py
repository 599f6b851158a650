"""Stand-ins for the objects that have no digest, such as locks and connections."""

import os
import re
import sys
import weakref
from contextlib import closing, suppress
from typing import Any

from zcachefs.api.memo.modules import Ownership

_COORDINATING_PACKAGES = {
    *("_thread", "threading", "_queue", "queue", "concurrent", "multiprocessing"),
    *("asyncio", "trio", "anyio", "loguru", "structlog", "prometheus_client"),
}
"""Their locks, queues, pools, loggers and metrics do not decide what a function returns."""
_HOLDERS_OF_VALUES = "local", "Synchronized", "Proxy", "Future", "Task", "Shared", "Shareable"
"""Parts of the names of the classes in those packages that do."""
_ADDRESS = re.compile(r"0x[0-9a-f]+")


def describe_nothing(value: object) -> object:
    """Allow no stand-in."""
    return None


def describe_type(value: object) -> object:
    """Let the type stand in for any object."""
    return "an instance"


def describe_lock(value: object) -> object:
    """Let the type stand in for a lock, a queue, a pool or the like. Return None for the rest."""
    kind = type(value)
    if str(kind.__module__).partition(".")[0] not in _COORDINATING_PACKAGES:
        return None
    return None if any(part in kind.__name__ for part in _HOLDERS_OF_VALUES) else "a lock"


def describe_resource(value: Any) -> object:
    """Say where a connection, a client or a file leads, in plain data. Return None for the rest.

    What lies at its other end is no part of a key, just as a file that the function opens is not.
    """
    if description := describe_lock(value):
        return description
    with suppress(Exception):
        if (sqlite3 := sys.modules.get("sqlite3")) and isinstance(value, sqlite3.Connection):
            return _sqlite_paths(value, sqlite3)
        if hasattr(type(value), "close") or hasattr(type(value), "dispose"):
            if hasattr(type(value), "throw"):  # It is a generator.
                return None
            settings = {
                name: _ADDRESS.sub("", str(setting))
                for name, setting in getattr(value, "__dict__", {}).items()
                if _is_setting(name, setting)
            }
            return _ADDRESS.sub("", repr(value)), settings
        return _name_in_its_package(value)
    return None


def _name_in_its_package(value: object) -> str | None:
    """Return the name of an object that a library makes for all, as `django.db.connection`."""
    package = str(type(value).__module__).partition(".")[0]
    if not Ownership().is_installed_name(package):
        return None
    names = [
        f"{module_name}.{name}"
        for module_name, module in list(sys.modules.items())
        if module_name.partition(".")[0] == package and package != "builtins"
        for name, each in list(vars(module).items())
        if each is value
    ]
    return min(names, key=lambda name: (name.count("."), name), default=None)


def _is_setting(name: str, value: object) -> bool:
    """Leave out private numbers, which are often descriptors, counts and times."""
    is_public_number = type(value) in (bool, int, float) and not name.startswith("_")
    return is_public_number or type(value) is str or name.endswith("url")


def _sqlite_paths(connection: Any, sqlite3: Any) -> list[str] | None:
    """Return None for a database in memory, or with SQL functions, whose code cannot be reached."""
    with closing(sqlite3.connect(":memory:")) as plain:
        is_extended = _sqlite_functions(connection, sqlite3) != _sqlite_functions(plain, sqlite3)
    paths = [row[2] for row in _sqlite_list(connection, sqlite3, "database")]
    return paths if paths[0] and not is_extended else None


def _sqlite_functions(connection: Any, sqlite3: Any) -> int:
    return sum(len(_sqlite_list(connection, sqlite3, each)) for each in ("function", "collation"))


def _sqlite_list(connection: Any, sqlite3: Any, subject: str) -> list[Any]:
    cursor = sqlite3.Cursor(connection)  # Unlike `connection.cursor()`, it has no row factory.
    return list(cursor.execute(f"PRAGMA {subject}_list"))


class Identity:
    """A random token for one object, which no other object, run or process has."""

    def __init__(self, value: object) -> None:
        self.token = os.urandom(16)
        self.type_name = f"{type(value).__module__}.{type(value).__qualname__}"
        try:
            # The finalizer keeps this alive for as long as the object is.
            weakref.finalize(value, self._forget, id(value)).atexit = False
        except TypeError:
            self._value = value  # So that no other object gets its address meanwhile.

    def _forget(self, address: int) -> None:
        _identities.pop(address, None)


_identities: weakref.WeakValueDictionary[int, Identity] = weakref.WeakValueDictionary()
_process_token = os.urandom(16)


def identity_of(value: object) -> Identity:
    """Return the object's identity. Keep it for as long as its token is in use."""
    return _identities.get(id(value)) or _identities.setdefault(id(value), Identity(value))


def process_token() -> bytes:
    """Return a random token for this process. A forked child has another."""
    return _process_token


def _renew_process_token() -> None:
    global _process_token
    _process_token = os.urandom(16)


os.register_at_fork(after_in_child=_renew_process_token)
