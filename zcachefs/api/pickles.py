"""Objects as values, for `memoize` and Django. Nothing else unpickles."""

import io
import pickle
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from typing import Any

_SCRIPT = "__main__", "__mp_main__"


class _Miss(Enum):
    MISS = "miss"


MISS = _Miss.MISS
"""It is a member of an enum so that it is still itself after cloudpickle has sent it elsewhere."""


def dumped(value: object) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def loaded(data: bytes | None) -> Any:
    """Unpickle the data. What no longer unpickles, since a class has moved, is a `MISS` too."""
    if data is not None:
        with suppress(Exception):
            return pickle.loads(data)
    return MISS


def dumped_with_classes(value: object, classes: Mapping[str, type]) -> bytes:
    """Pickle a value that may hold instances of `classes`, though those cannot be imported.

    A class that is defined in a function cannot, nor can a script's class in a worker of joblib.
    They are pickled as their names in `classes`, which the reader must give too.
    """
    try:
        return dumped(value)
    except Exception:
        if not classes:
            raise
    _Pickler(output := io.BytesIO(), classes).dump(value)
    return output.getvalue()


def loaded_with_classes(data: bytes, classes: Mapping[str, type]) -> Any:
    """Unpickle what `loaded` could not, taking classes from `classes`. Failure is a `MISS`."""
    with suppress(Exception):
        return _Unpickler(io.BytesIO(data), classes).load()
    return MISS


class _Pickler(pickle.Pickler):
    def __init__(self, output: io.BytesIO, classes: Mapping[str, type]) -> None:
        super().__init__(output, pickle.HIGHEST_PROTOCOL)
        self._names = {id(kind): name for name, kind in classes.items()}

    def persistent_id(self, value: object) -> str | None:
        return self._names.get(id(value))


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: io.BytesIO, classes: Mapping[str, type]) -> None:
        super().__init__(data)
        self._classes = classes

    def persistent_load(self, name: str) -> type:
        return self._classes[name]

    def find_class(self, module: str, name: str) -> Any:
        """Find a script's class among ours, in a worker that has not imported the script."""
        try:
            return super().find_class(module, name)
        except (AttributeError, ImportError):
            kind = self._classes[name.rpartition(".")[2]]
            if module in _SCRIPT and kind.__module__ in _SCRIPT:
                return kind
            raise
