"""The decorator that `memoize` returns. Each function's results lie in a directory of its own."""

import functools
import inspect
import logging
import os
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec, Protocol, Self, TypeVar, cast, overload

from zcachefs.api.directory import TTL, Directory, Version
from zcachefs.api.memo.arguments import Binder
from zcachefs.api.memo.checks import is_plain
from zcachefs.api.memo.dependencies import Dependencies, Snapshot
from zcachefs.api.memo.digests import Digester, Transparent, hashed
from zcachefs.api.memo.modules import MAIN, Ownership, canonical, script_of
from zcachefs.api.pickles import MISS, dumped, dumped_with_classes, loaded, loaded_with_classes
from zcachefs.errors import DeviceError, UsageError
from zcachefs.limits import MAX_NAME_BYTES

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result", covariant=True)

log = logging.getLogger("zcachefs")

FOLDER = ".memoized"
"""It is not the root directory, which memcached's clients can write to."""

_warnings_given: set[object] = set()


class Memoized(Protocol[Parameters, Result]):
    def __call__(self, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Result: ...

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type) -> "Memoized[..., Result]": ...

    def cache_delete(self, *args: Parameters.args, **kwargs: Parameters.kwargs) -> bool:
        """Forget the result for those arguments, and return whether there was one."""

    def cache_clear(self) -> None:
        """Forget every result that was kept under this function's name."""


@dataclass(frozen=True)
class Decorator:
    directory: Directory
    ttl: TTL
    name: str | None
    version: Version

    def __call__(self, function: Callable[Parameters, Result]) -> Memoized[Parameters, Result]:
        if not callable(function):
            raise TypeError(f"memoize decorates a function, not {type(function).__name__}")
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator cannot be memoized; have the function return a list")
        results = _Results(self, function, str(sys._getframe(1).f_globals.get("__name__")))

        # cloudpickle sends these two by value, with `results` and the globals that they name.
        def plain(*args: Any, **kwargs: Any) -> Any:
            call = results.call(args, kwargs)
            if (result := results.load(call)) is MISS:
                with results.dependencies.running(call.snapshot):
                    result = function(*args, **kwargs)
                if results.is_current(call):
                    results.store(call, result)
            return result

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            call = results.call(args, kwargs)
            if (result := await _off_the_loop(results.load, call)) is MISS:
                with results.dependencies.running(call.snapshot):
                    result = await cast(Awaitable[Any], function(*args, **kwargs))
                if results.is_current(call):
                    await _off_the_loop(results.store, call, result)
            return result

        is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
        wrapper: Any = functools.wraps(function)(awaited if is_async else plain)
        wrapper.cache_clear, wrapper.cache_delete = results.clear, results.delete
        return cast(Memoized[Parameters, Result], wrapper)


class _Call(NamedTuple):
    key: str
    snapshot: Snapshot
    extras: tuple[Any, ...]
    """The functions and classes that the arguments hold."""


class _Results(Transparent):
    """The results of one memoized function."""

    def __init__(self, options: Decorator, function: Callable[..., Any], caller: str) -> None:
        self._function = function
        self._name = _name_of(function) if options.name is None else options.name
        self._ttl = options.ttl
        self._ownership = Ownership(caller, str(getattr(function, "__module__", None)))
        if not is_plain(options.version):
            raise TypeError(f"a version holds only text and numbers, unlike {options.version!r}")
        # Two scripts of one name share a directory, but are told apart unless `name` is given.
        script = script_of(_globals_of(function)) if options.name is None else None
        self._variant = hashed([self._name, script, options.version])
        self.dependencies = Dependencies(function, self._ownership, options.version is not None)
        self._directory = options.directory.directory(f"{FOLDER}/{_file_name(self._name)}")
        self._location = self._directory._backend.location()
        self._binder: tuple[bytes, Binder] | None = None

    def digested_parts(self) -> object:
        """Let a new version of this function be an edit, to a memoized function that calls it."""
        return self._variant

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_binder": None}

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> _Call:
        """Return the key of this call, with what it was made from."""
        snapshot = self.dependencies.snapshot()
        binder, fingerprint = self._binder, snapshot.fingerprint
        if binder is None or binder[0] != fingerprint:  # The defaults may have changed.
            binder = self._binder = fingerprint, Binder(self._function)
        arguments = binder[1].bind(args, kwargs)
        extras: tuple[Any, ...] = ()
        if not is_plain(arguments):
            arguments, extras = self._digested(arguments)
            if extras:
                snapshot = self.dependencies.snapshot(extras)
        if snapshot.undigestable:
            self._warn_once(
                "results of %s are kept for this run of this process only: %s, which cannot be "
                "digested",
                snapshot.undigestable,
            )
        key = hashed((self._variant, fingerprint, snapshot.fingerprint, arguments)).hex()
        return _Call(key, snapshot, extras)

    def is_current(self, call: _Call) -> bool:
        """Return whether the key still holds. Another thread may have changed a global since."""
        return self.dependencies.snapshot(call.extras).fingerprint == call.snapshot.fingerprint

    def load(self, call: _Call) -> object:
        data = self._directory.get(call.key)
        if (result := loaded(data)) is MISS and data is not None:
            return loaded_with_classes(data, _classes_of(call.snapshot))
        return result

    def store(self, call: _Call, result: object) -> None:
        """Keep the result if it can be kept. If not, the caller must still get it."""
        try:
            data = dumped_with_classes(result, _classes_of(call.snapshot))
        except Exception as error:
            self._warn_once("a result of %s was not kept, since it cannot be pickled: %s", error)
            return
        try:
            self._directory.set(call.key, data, self._ttl)
        except DeviceError as error:
            self._warn_once("a result of %s was not kept: %s", error)

    def delete(self, /, *args: Any, **kwargs: Any) -> bool:
        return self._directory.delete(self.call(args, kwargs).key)

    def clear(self) -> None:
        self._directory.clear()

    def _digested(self, arguments: object) -> tuple[bytes, tuple[Any, ...]]:
        digester = Digester(self._ownership)
        try:
            try:
                return digester.digest(arguments), digester.definitions
            except Exception:  # Pickle may yet manage: it is written in C, and can go deeper.
                return hashed(dumped(arguments)), digester.definitions
        except Exception as error:
            raise TypeError(f"the arguments of {self._name} cannot be pickled: {error}") from None

    def _warn_once(self, message: str, cause: object) -> None:
        """Warn once for all the closures of one name, since a loop may make thousands."""
        warning = self._location, message
        if warning not in _warnings_given:
            _warnings_given.add(warning)
            log.warning(message, self._name, cause)


def _classes_of(snapshot: Snapshot) -> dict[str, type]:
    """Return the user's classes that the function can reach, but for those that share a name."""
    classes = [each.subject for each in snapshot.definitions if isinstance(each.subject, type)]
    names = [each.__name__ for each in classes]
    return {name: each for name, each in zip(names, classes, strict=True) if names.count(name) == 1}


def _globals_of(function: Any) -> dict[str, Any]:
    """Return the globals of the module that defined the function, below any decorators."""
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    return getattr(inspect.unwrap(function), "__globals__", None) or getattr(module, "__dict__", {})


def _name_of(function: Any) -> str:
    """Return the function's full name. A script is called what importing it would call it."""
    if not hasattr(function, "__qualname__"):
        raise UsageError(f"{function!r} has no name; give memoize one, as name=")
    module = canonical(getattr(function, "__module__", None))
    if module == MAIN and (script := script_of(namespace := _globals_of(function))):
        module = os.path.splitext(os.path.basename(script))[0]
        if package := namespace.get("__package__"):
            module = f"{package}.{module}"
    return f"{module}.{function.__qualname__}"


def _file_name(name: str) -> str:
    encoded = name.encode(errors="backslashreplace")
    if name.isprintable() and name.strip(".") and "/" not in name and len(encoded) < MAX_NAME_BYTES:
        return name
    return hashed(encoded).hex()


async def _off_the_loop(function: Callable[..., Any], *arguments: object) -> Any:
    """Call the function on another thread, since it may wait for the device or the service."""
    if asyncio := sys.modules.get("asyncio"):
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:
            return await loop.run_in_executor(None, function, *arguments)
    if (trio := sys.modules.get("trio")) and trio.lowlevel.in_trio_task():
        return await trio.to_thread.run_sync(function, *arguments)
    return function(*arguments)
