"""Says what an instance consists of, and whether it can change."""

import copyreg
import gc
import sys
import threading
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType, MappingProxyType, MemberDescriptorType
from typing import Any

_PICKLE_PROTOCOL = 4
_IMMUTABLE_MODULES = {"datetime", "decimal", "fractions", "pathlib", "re", "typing", "uuid"}


def reduction_of(value: Any) -> Any:
    """Return what pickle would make the object from: a name, or a tuple of five."""
    kind: Any = type(value)
    if kind is MappingProxyType:
        reduced: Any = None, (dict(value),)
    elif kind is memoryview:
        reduced = None, (value.format, value.shape, value.tobytes())
    elif kind is weakref.ref:
        reduced = None, (value(),)
    elif issubclass(kind, threading.local):
        reduced = None, (dict(vars(value)),)
    elif kind is ContextVar:
        reduced = None, (value.name, [value.get()] if _is_set(value) else [])
    elif value is Ellipsis or value is NotImplemented:
        return repr(value)
    elif reduce := copyreg.dispatch_table.get(kind):
        reduced = reduce(value)
    else:
        reduced = kind.__reduce_ex__(value, _PICKLE_PROTOCOL)
    return reduced if isinstance(reduced, str) else (*reduced, None, None, None)[:5]


def _is_set(variable: ContextVar[Any]) -> bool:
    try:
        variable.get()
    except LookupError:
        return False
    return True


def is_only_attributes(kind: Any, reduced: Any) -> bool:
    """Return whether an instance is nothing but its class and its attributes."""
    return (
        reduced[0] is copyreg.__newobj__  # type: ignore[attr-defined]
        and len(reduced[1]) == 1
        and reduced[3] is reduced[4] is None
        and kind.__getstate__ is object.__getstate__
        and kind.__reduce_ex__ is object.__reduce_ex__
        and kind.__reduce__ is object.__reduce__
    )


def is_only_tuple(value: Any, reduced: Any) -> bool:
    """Return whether an instance is nothing but its class and its items, as a named tuple is."""
    kind = type(value)
    return (
        issubclass(kind, tuple)
        and hasattr(kind, "_fields")
        and not (kind.__dictoffset__ or reduced[2])
    )


def slots_of(kind: type) -> list[str]:
    return sorted(copyreg._slotnames(kind))  # type: ignore[attr-defined]


def is_immutable(value: object) -> bool:
    kind = type(value)
    package = str(kind.__module__).partition(".")[0]
    if package == "numpy":
        numpy = sys.modules["numpy"]
        return issubclass(kind, (numpy.number, numpy.bool_, numpy.dtype, numpy.ufunc))
    return package in _IMMUTABLE_MODULES or kind is range


def is_read_only(array: Any) -> bool:
    """Return whether neither the array nor what it is a view of can be written to."""
    while hasattr(array, "flags"):
        if array.flags.writeable:
            return False
        array = array.base
    try:
        return array is None or memoryview(array).readonly
    except TypeError:
        return False


def layout_test(array: Any) -> Callable[[], bool]:
    """Return a test that an array is still read-only, and has the same shape and type."""
    layout = array.shape, array.strides, array.dtype
    return lambda: is_read_only(array) and layout == (array.shape, array.strides, array.dtype)


def callables_in(value: object) -> list[object]:
    """Return what an object that is written in C may call, as a ufunc of `frompyfunc` does."""
    return [each for each in gc.get_referents(value) if callable(each)]


def hooks_of(value: object) -> dict[str, object]:
    """Return the public attributes that hold a function or a class, or may come to hold one.

    A connection's `row_factory` is such an attribute.
    """
    members = [
        name
        for kind in type(value).__mro__
        for name, each in vars(kind).items()
        if type(each) is MemberDescriptorType
    ]
    hooks = {name: getattr(value, name, None) for name in members}
    hooks |= vars(value) if type(value).__dictoffset__ else {}
    return {
        name: hook
        for name, hook in sorted(hooks.items())
        if not name.startswith("_")
        and (issubclass(type(hook), FunctionType | type) or (hook is None and name in members))
    }
