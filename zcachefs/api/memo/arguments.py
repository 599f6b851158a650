"""Writes equivalent calls, such as `f(1)` and `f(x=1)`, in one way."""

import inspect
from collections.abc import Callable
from typing import Any

from zcachefs.api.memo.checks import Check, is_plain

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class Binder:
    """Binds arguments to the parameters that a function had when this was made.

    An argument that is left out is filled in if its default is a constant. Any other default is
    marked as left out, since the function's fingerprint covers it, and it may have no digest.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            self._signature: inspect.Signature | None = inspect.signature(
                function, follow_wrapped=False
            )
        except ValueError:  # Some that are written in C have none.
            self._signature = None
        parameters = self._signature.parameters.values() if self._signature else ()
        self._marked = {
            each.name: each.default
            for each in parameters
            if each.default is not each.empty and not _is_constant(each.default)
        }
        self._required_count = sum(each.default is each.empty for each in parameters)
        self._defaults: tuple[Any, ...] | None = None
        """One for each parameter, if a call without keywords needs no more than these."""
        is_positional = all(each.kind in _POSITIONAL for each in parameters)
        if self._signature and is_positional and not self._marked:
            self._defaults = tuple(each.default for each in parameters)

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
        """Return the arguments in the parameters' order, and `**kwargs` in the caller's."""
        defaults = self._defaults
        if (
            defaults is not None
            and not kwargs
            and self._required_count <= len(args) <= len(defaults)
        ):
            return args + defaults[len(args) :]
        if self._signature is None:
            return args, kwargs
        bound = self._signature.bind(*args, **kwargs)
        bound.apply_defaults()
        if not self._marked:
            return tuple(bound.arguments.values())
        return [
            () if name in self._marked and value is self._marked[name] else (value,)
            for name, value in bound.arguments.items()
        ]


def _is_constant(value: object) -> bool:
    checks: list[Check] = []
    return is_plain(value, checks) and not checks
