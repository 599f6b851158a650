"""Turns a buffer that is given as a value into the bytes that are stored."""

import re
import sys
from typing import Any

from zcachefs.api.backend import Value

_FIELD_NAME = re.compile(r":[^:]*:")
_POINTER_CODE = re.compile(r"[OPz&X]|Z(?![efdg])")
"""The format codes of PEP 3118 and ctypes for addresses. Z before a float means complex."""


def bytes_of(value: Any) -> Value:
    """Return the buffer's bytes in a row, copied only if they are not in a row already.

    A buffer of pointers is refused, since what they point to would not be stored with them.
    """
    try:
        view = memoryview(value)
    except TypeError:
        raise TypeError(f"a value is bytes, not {type(value).__name__}") from None
    except ValueError as error:
        raise TypeError(f"this {type(value).__name__} does not give its bytes: {error}") from None
    if type(view.obj) not in (bytes, bytearray) and _holds_pointers(view):
        raise TypeError(
            f"this {type(value).__name__} holds Python objects or other pointers, whose addresses "
            "mean nothing once stored; pickle it, or convert it to a type of fixed size"
        )
    return view.cast("B") if view.c_contiguous and view.nbytes else bytes(view)


def _holds_pointers(view: memoryview) -> bool:
    """Ask the object that owns the memory, since a view of it may have been cast to bytes."""
    owner: Any = view.obj
    if (ctypes := sys.modules.get("ctypes")) and isinstance(
        owner, ctypes.Structure | ctypes.Union | ctypes.Array
    ):
        return _ctype_holds_pointers(type(owner), ctypes)
    layout = view.format if owner is None else memoryview(owner).format
    return _POINTER_CODE.search(_FIELD_NAME.sub("", layout)) is not None


def _ctype_holds_pointers(kind: Any, ctypes: Any) -> bool:
    """Read the fields, since ctypes describes a union or a packed structure as plain bytes."""
    if issubclass(kind, ctypes.Array):
        return _ctype_holds_pointers(kind._type_, ctypes)
    if issubclass(kind, ctypes.Structure | ctypes.Union):
        fields = [field for base in kind.__mro__ for field in vars(base).get("_fields_", ())]
        return any(_ctype_holds_pointers(field[1], ctypes) for field in fields)
    return not issubclass(kind, ctypes._SimpleCData) or kind._type_ in "OPzZ"
