"""`memoize`: each function's pickled results, in a directory of its own."""

import functools
import inspect
import logging
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, Protocol, Self, TypeVar, cast, overload

from zcachefs.api.digests import can_digest, digest, name_of, variant_of
from zcachefs.api.directory import TTL, Directory
from zcachefs.api.pickles import MISS, dumped, loaded
from zcachefs.errors import DeviceError
from zcachefs.limits import MAX_NAME_BYTES

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result", covariant=True)

log = logging.getLogger("zcachefs")

FOLDER = ".memoized"
"""Out of the root directory, which memcached's clients can write to."""


class Memoized(Protocol[Parameters, Result]):
    def __call__(self, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Result: ...

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type) -> "Memoized[..., Result]": ...

    def cache_delete(self, *args: Parameters.args, **kwargs: Parameters.kwargs) -> bool:
        """Forget the result for those arguments."""

    def cache_clear(self) -> None: ...


@dataclass(frozen=True)
class Decorator:
    directory: Directory
    ttl: TTL
    name: str | None

    def __call__(self, function: Callable[Parameters, Result]) -> Memoized[Parameters, Result]:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator cannot be memoized; have the function return a list")
        name = name_of(function) if self.name is None else self.name
        results = _Results(self.directory.directory(f"{FOLDER}/{_file_name(name)}"), function, name)

        def plain(*args: Any, **kwargs: Any) -> Any:
            key = results.key(args, kwargs)
            if (result := results.load(key)) is MISS:
                results.store(key, result := function(*args, **kwargs), self.ttl)
            return result

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            key = results.key(args, kwargs)
            if (result := await _off_the_loop(results.load, key)) is MISS:
                result = await cast(Awaitable[Any], function(*args, **kwargs))
                await _off_the_loop(results.store, key, result, self.ttl)
            return result

        wrapper: Any = functools.wraps(function)(
            awaited if inspect.iscoroutinefunction(function) else plain
        )
        wrapper.cache_clear = results.directory.clear
        wrapper.cache_delete = lambda *args, **kwargs: results.directory.delete(
            results.key(args, kwargs)
        )
        return cast(Memoized[Parameters, Result], wrapper)


class _Results:
    def __init__(self, directory: Directory, function: Callable[..., Any], name: str) -> None:
        self.directory = directory
        self._name = name
        owner = getattr(function, "__self__", None)
        self._owner = None if inspect.ismodule(owner) else owner
        self._variant = digest(variant_of(function))
        self._has_warned = False
        try:
            self._signature: inspect.Signature | None = inspect.signature(
                function, follow_wrapped=False
            )
        except ValueError:  # Some that are written in C have none.
            self._signature = None
        parameters = self._signature.parameters.values() if self._signature else ()
        self._left_out = {
            each.name: MISS if can_digest(each.default) else each.default for each in parameters
        }

    def key(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        """A default that cannot be pickled, such as a lambda, is left out."""
        arguments: object = args, kwargs
        if self._signature:
            bound = self._signature.bind(*args, **kwargs)
            bound.apply_defaults()
            arguments = [
                () if value is self._left_out[name] else (value,)
                for name, value in bound.arguments.items()
            ]
        try:
            return digest((self._variant, self._owner, arguments)).hex()
        except Exception as error:
            raise TypeError(f"the arguments of {self._name} cannot be pickled: {error}") from None

    def load(self, key: str) -> object:
        return loaded(self.directory.get(key))

    def store(self, key: str, result: object, ttl: TTL) -> None:
        """A result that there is no room for is not worth failing the call."""
        try:
            data = dumped(result)
        except Exception as error:
            raise TypeError(f"the result of {self._name} cannot be pickled: {error}") from None
        try:
            self.directory.set(key, data, ttl)
        except DeviceError as error:
            if not self._has_warned:
                self._has_warned = True
                log.warning("a result of %s was not kept: %s", self._name, error)


def _file_name(name: str) -> str:
    encoded = name.encode(errors="backslashreplace")
    if name.isprintable() and name.strip(".") and "/" not in name and len(encoded) < MAX_NAME_BYTES:
        return name
    return digest(encoded).hex()


async def _off_the_loop(function: Callable[..., Any], *arguments: object) -> Any:
    """A call may wait for the device or the service."""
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
