"""Follows the value of one variable that a memoized function depends on.

A variable counts as it is at the call, but for the changes that the function itself makes. Without
that exception, a function that counts its calls or fills a table of its own would never hit. So a
`Reading` has two digests: that of the value now, and the one that goes into keys.
"""

import os
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from io import IOBase
from logging import Logger
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

from zcachefs.api.directory import Directory
from zcachefs.api.memo.checks import ABSENT, Attribute, Check, Entry, all_hold
from zcachefs.api.memo.digests import Describe, Digester, hashed
from zcachefs.api.memo.modules import Ownership, canonical
from zcachefs.api.memo.resources import Identity, describe_lock, identity_of

Locate = Callable[[list[Check]], object]
"""Returns what a name is bound to, or `ABSENT`, and adds the checks that it still is."""

_CONTAINERS = list, dict, set, deque, defaultdict, Counter, OrderedDict
_DATA_TYPES = int, float, str, bytes, tuple, frozenset, *_CONTAINERS
_NOT_DATA = type, ModuleType, BuiltinFunctionType, Logger, Directory, IOBase
_MOST_ORIGINS = 4096

_origins: dict[tuple[int, bytes], tuple[int, bytes]] = {}


class Role(Enum):
    INPUT = auto()
    OUTPUT = auto()
    """Its path ends in a method such as `append`. A built-in container's items are ignored."""
    COUNTER = auto()
    """The function captured it, increments it and reads it. Only its first value counts."""


@dataclass(frozen=True)
class Contribution:
    """What a variable adds to a key."""

    digest: bytes
    definitions: tuple[Any, ...] = ()
    identities: tuple[Identity, ...] = ()
    """If there are any, the digest holds in this process only."""


_UNBOUND = Contribution(hashed("unbound"))
_NOTHING = Contribution(hashed("nothing"))


@dataclass(frozen=True, eq=False)
class Content:
    """A value at one moment. Variables that hold one value share it, so that it is checked once."""

    value: object
    contribution: Contribution
    checks: list[Check] = field(default_factory=list)
    connections: tuple[object, ...] = ()
    has_installed_objects: bool = False


@dataclass(frozen=True)
class Reading:
    """A variable at one moment."""

    name: str
    """The last name of its path that was looked up."""
    checks: list[Check]
    """They hold for as long as the path leads to the same object."""
    content: Content
    counted: Contribution
    """It is that of an earlier content, if the function has made every change since."""

    @property
    def value(self) -> object:
        return self.content.value

    @property
    def actual(self) -> Contribution:
        return self.content.contribution


_contents: WeakValueDictionary[object, Content] = WeakValueDictionary()


@dataclass(eq=False)
class Variable:
    """A global, a captured variable, a default, or an attribute of a class, module or function."""

    owner: str
    """The name of the function, class or module that it belongs to."""
    path: tuple[str, ...]
    """Its name, and the attributes that the code reads from it, as in `helpers.LIMIT`."""
    locate: Locate
    describe: Describe
    ownership: Ownership
    role: Role = Role.INPUT
    is_captured: bool = False
    is_attribute: bool = False
    is_part_of_code: bool = False
    """Whether an edit can add or remove it, as it can a method or a global that is named."""
    is_only_looked_up: bool = False
    is_fixed: bool = False
    """Whether the value is taken never to change in place, as a dataclass's list of fields."""
    revealed_by: frozenset[str] = frozenset()
    """If there are any such names, it counts only where some of the user's code has one."""
    reading: Reading | None = field(default=None, init=False)
    _is_changed_by_calls: bool = field(default=False, init=False)

    @property
    def label(self) -> str:
        return f"{self.owner}: {'.'.join(self.path)}"

    @property
    def holds_data(self) -> bool:
        """Whether its value is data, and neither code nor something that code only acts through."""
        if self.reading is None or self.reading.counted in (_UNBOUND, _NOTHING):
            return False
        value = self.reading.value
        return not (
            self.is_fixed
            or self.revealed_by
            or self.path[0] in ("__defaults__", "__kwdefaults__", "__bases__")
            or issubclass(type(value), _NOT_DATA)
            or (hasattr(type(value), "__get__") and type(value) not in (partial, MethodType))
            or describe_lock(value)
        )

    def refresh(
        self,
        is_own_change: Callable[["Variable", Reading, Reading], bool],
        inherited: Mapping[tuple[str, bytes], bytes],
    ) -> Reading:
        """Return a current reading, which is the last one if nothing has changed.

        `inherited` maps a label and an actual digest to the digest that was counted for it, in the
        process that sent the function here.
        """
        old = self.reading
        if old is not None and all_hold(old.checks) and all_hold(old.content.checks):
            return old
        new = self.read()
        if old is None or (self.role is Role.COUNTER and old.value is ABSENT):
            if digest := inherited.get((self.label, new.actual.digest)):
                new = replace(new, counted=replace(new.actual, digest=digest))
        elif _is_same(old, new):
            new = replace(new, counted=old.counted)
        elif is_own_change(self, old, new):
            new = replace(new, counted=old.counted)
            if self.is_captured:
                self._is_changed_by_calls = True
                _note_change_by_call(old, new)
        elif self._is_changed_by_calls and _origin_of(old) == _origin_of(new):
            new = replace(new, counted=old.counted)  # Another memoized function counts in it too.
        elif new.actual.digest == old.actual.digest and not _has_same_connections(old, new):
            # Another connection has the same description, so only identity tells the two apart.
            identities = tuple(map(identity_of, new.content.connections))
            digest = hashed([new.actual.digest, [each.token for each in identities]])
            new = replace(new, counted=Contribution(digest, new.actual.definitions, identities))
        if self.role is Role.COUNTER and new.value is not ABSENT:
            new = replace(new, checks=[], content=replace(new.content, checks=[]))
        self.reading = new
        return new

    def read(self) -> Reading:
        """Look the variable up and digest its value."""
        checks: list[Check] = []
        value, depth = self._resolve(checks)
        name = self.path[depth - 1]
        is_output = self.role is Role.OUTPUT and depth == len(self.path) - 1
        if value is ABSENT or (is_output and type(value) in _CONTAINERS):
            content = Content(value, _NOTHING if is_output else _UNBOUND)
        else:
            content = self._content_of(_as_in_parent(name, value))
        return Reading(name, checks, content, content.contribution)

    def _content_of(self, value: object) -> Content:
        key = id(value), self.describe, self.ownership.own_package, self.is_fixed
        if (content := _contents.get(key)) and all_hold(content.checks):
            return content
        checks: list[Check] = []
        digester = Digester(self.ownership, self.describe, None if self.is_fixed else checks, {})
        try:
            digest = digester.digest(value)
        except Exception:  # It is nested too deeply, or another thread is changing it.
            return Content(value, Contribution(os.urandom(16), (), (identity_of(value),)), checks)
        _contents[key] = content = Content(
            value,
            Contribution(digest, digester.definitions, tuple(digester.identities)),
            checks,
            tuple(each for each in digester.resources if not describe_lock(each)),
            digester.has_installed_objects,
        )
        return content

    def _resolve(self, checks: list[Check]) -> tuple[object, int]:
        """Follow the path as far as it is plain look-ups. Return the value and the names used."""
        value = self.locate(checks)
        for depth, name in enumerate(self.path[1:], 1):
            try:
                namespace = self._namespace_of(value, name)
            except Exception:  # A proxy may raise anything.
                namespace = None
            if namespace is None:
                return value, depth
            checks.append(entry := Entry(namespace, name))
            if entry.value is ABSENT:
                return value, depth
            if not isinstance(value, ModuleType):
                checks.append(Attribute(value, "__dict__"))
            value = entry.value
        return value, len(self.path)

    def _namespace_of(self, value: Any, name: str) -> dict[str, Any] | None:
        """Return the dict in which this attribute is found, unless code decides what it is."""
        kind = type(value)
        if issubclass(kind, ModuleType):
            return None if self.ownership.is_installed(vars(value)) else vars(value)
        if self.is_captured and self.role is not Role.OUTPUT:
            return None
        if issubclass(kind, (type, *_DATA_TYPES)) or hasattr(kind, "__getattr__"):
            return None
        if isinstance(kind.__getattribute__, FunctionType) or hasattr(
            getattr(kind, name, None), "__get__"
        ):
            return None
        namespace = getattr(value, "__dict__", None) if kind.__dictoffset__ else None
        return namespace if type(namespace) is dict else None


def _origin_of(reading: Reading) -> tuple[int, bytes]:
    """Return a value's address, and its digest before memoized calls made their changes to it."""
    state = id(reading.value), reading.actual.digest
    return _origins.get(state, state)


def _note_change_by_call(old: Reading, new: Reading) -> None:
    if len(_origins) > _MOST_ORIGINS:
        _origins.clear()  # That can cost a miss, but no more.
    _origins[id(new.value), new.actual.digest] = _origin_of(old)


def _is_same(old: Reading, new: Reading) -> bool:
    before, after = old.actual, new.actual
    return (
        before.digest == after.digest
        and list(map(id, before.definitions)) == list(map(id, after.definitions))
        and _has_same_connections(old, new)
    )


def _has_same_connections(old: Reading, new: Reading) -> bool:
    return list(map(id, old.content.connections)) == list(map(id, new.content.connections))


def _as_in_parent(name: str, value: object) -> object:
    """Undo the changes that multiprocessing makes to a script's globals in a spawned child."""
    if name == "__name__" and isinstance(value, str):
        return canonical(value)
    return os.path.normpath(value) if name == "__file__" and isinstance(value, str) else value
