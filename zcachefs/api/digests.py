"""How `memoize` tells functions and arguments apart, alike in every process and every run."""

import functools
import hashlib
import inspect
import io
import os
import pickle
import sys
from contextlib import suppress
from types import CodeType
from typing import Any

from zcachefs.errors import UsageError

_PROTOCOL = 4
"""Of pickle. Fixed, since another would change every key."""
_MAIN = "__main__", "__mp_main__"


class _Canonical(pickle.Pickler):
    """Its output depends on neither the seed of hashes, nor on which objects are identical."""

    def persistent_id(self, value: Any) -> object:
        if isinstance(value, set | frozenset):
            return digest(type(value)), *sorted(map(digest, value))
        if type(value) is dict:
            return b"dict", *sorted(map(digest, value.items()))
        is_named = isinstance(value, type) or inspect.isfunction(value)
        if is_named and value.__module__ in _MAIN and "<" not in value.__qualname__:
            return name_of(value)
        return None


def digest(value: object) -> bytes:
    pickler = _Canonical(output := io.BytesIO(), _PROTOCOL)
    pickler.fast = True
    pickler.dump(value)
    return hashlib.blake2b(output.getbuffer(), digest_size=16).digest()


def can_digest(value: object) -> bool:
    with suppress(Exception):
        return bool(digest(value))
    return False


def name_of(function: Any) -> str:
    """A script is called what importing it would call it."""
    if not hasattr(function, "__qualname__"):
        raise UsageError(f"{function!r} has no name; give memoize one, as name=")
    module = getattr(function, "__module__", None)
    if module in _MAIN:
        main = sys.modules.get(module)
        spec, path = getattr(main, "__spec__", None), getattr(main, "__file__", _MAIN[0])
        module = spec.name if spec else os.path.splitext(os.path.basename(path))[0]
    return f"{module}.{function.__qualname__}"


def variant_of(function: Any, callers: tuple[object, ...] = ()) -> object:
    """Tells apart functions of one name: by their script, a lambda's code, and what they hold."""
    if function in callers:
        return None
    if isinstance(function, functools.partial):
        return function.args, function.keywords, variant_of(function.func)
    held = [getattr(function, "__wrapped__", None), *(getattr(function, "__defaults__", ()) or ())]
    held += (getattr(function, "__kwdefaults__", None) or {}).values()
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # It is yet to be set.
            held.append(cell.cell_contents)
    marks = [_mark_of(each, (*callers, function)) for each in held]
    is_lambda = getattr(function, "__name__", "") == "<lambda>"
    return _script_of(function), is_lambda and _outline(function.__code__), marks


def _mark_of(value: object, callers: tuple[object, ...]) -> object:
    """None for what may change, such as a list, a connection or the cache itself."""
    if inspect.isfunction(value):
        return name_of(value), variant_of(value, callers)
    if isinstance(value, type) or inspect.isroutine(value):
        return getattr(value, "__qualname__", None)
    if isinstance(value, tuple):
        return [_mark_of(each, callers) for each in value]
    if type(value).__hash__ not in (None, object.__hash__):
        with suppress(Exception):
            return digest(value)
    return None


def _script_of(function: Any) -> str | None:
    module = getattr(function, "__module__", None)
    path = getattr(sys.modules.get(module), "__file__", None) if module in _MAIN else None
    return path and os.path.realpath(path)


def _outline(code: CodeType) -> object:
    constants = [_outline(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return code.co_code, code.co_names, constants
