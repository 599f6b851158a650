"""Objects as values, for `memoize` and Django. Nothing else unpickles."""

import pickle
from contextlib import suppress
from typing import Any

MISS = object()


def dumped(value: object) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def loaded(data: bytes | None) -> Any:
    """What no longer unpickles, since a class has moved, is a `MISS` too."""
    if data is not None:
        with suppress(Exception):
            return pickle.loads(data)
    return MISS
