"""Hashes a value, alike in every process and every run.

A value is taken apart as pickle would take it apart. Pickle's own bytes will not do: they depend on
the order of a set and on which objects are identical, and they give only the name of a function.
"""

import functools
import hashlib
import logging
import marshal
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from enum import Enum
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import mmh3

from zcachefs.api.directory import Directory
from zcachefs.api.memo import checks as check
from zcachefs.api.memo import instances
from zcachefs.api.memo.bytecode import digest_code
from zcachefs.api.memo.checks import Check, is_plain
from zcachefs.api.memo.modules import Ownership, canonical, is_importable
from zcachefs.api.memo.resources import Identity, identity_of

Describe = Callable[[object], object]
"""Returns plain data that stands in for an object that has no digest, or else None."""

_MARSHAL_VERSION = 2
"""The last whose output does not depend on which objects are identical or interned."""
_LARGE_BUFFER_BYTES = 4096
_ATOMS = {type(None), bool, int, float, complex, str, bytes}
_CONTAINER_MODULES = {"argparse", "builtins", "collections", "dataclasses", "functools", "types"}
"""Their objects only hold other values, so one of those that has no digest spoils no other."""
_IMMUTABLE_TYPE = 1 << 8
"""The flag of a class that is written in C, which has nothing to follow."""


def hashed(plain: Any) -> bytes:
    """Return the digest of a value for which `is_plain` is true."""
    return hashlib.blake2b(marshal.dumps(plain, _MARSHAL_VERSION), digest_size=16).digest()


class Transparent:
    """The base of our own classes whose instances are digested as some of their parts."""

    def digested_parts(self) -> object:
        raise NotImplementedError


class Digester:
    """Digests one value, and notes what it met in it.

    A function, a class or a module of the user's is not looked into. It is digested as a label and
    noted in `definitions`, for the caller to follow. So is a sentinel, a bare `object()`.

    An object that cannot be taken apart raises as it would in pickle, if there is no `describe`.
    Otherwise its description stands in for it, or failing that its identity.
    """

    def __init__(
        self,
        ownership: Ownership,
        describe: Describe | None = None,
        checks: list[Check] | None = None,
        buffers: dict[object, tuple[bytes, object]] | None = None,
    ) -> None:
        self._ownership = ownership
        self._describe = describe
        self._checks = checks
        """Gains the checks that all hold for as long as the value is unchanged."""
        self._buffers = buffers
        """The digests of large buffers, by a hash that is much faster but not cryptographic."""
        self._labels: dict[int, tuple[tuple[str, int], Any]] = {}
        self._namesakes: dict[str, int] = {}
        self._visited: dict[int, tuple[bytes | int, object]] = {}
        """By address: an object's digest, or its number if it is in a cycle or is under way."""
        self._back_references = 0
        self._record_classes: dict[int, list[str]] = {}
        """The slots of each class of the user's whose instances are only their attributes."""
        self.identities: list[Identity] = []
        """Those of the objects that have no digest and no description."""
        self.resources: list[object] = []
        """The objects that a description stood in for."""
        self.has_installed_objects = False
        """Whether it met an object whose methods are not followed, and so may change it."""

    @property
    def definitions(self) -> tuple[Any, ...]:
        """The functions, classes, modules and sentinels that it met, in their labels' order."""
        return tuple(value for _, value in sorted(self._labels.values(), key=lambda each: each[0]))

    def digest(self, value: object) -> bytes:
        if is_plain(value, self._checks):
            return hashed((value,))
        if visited := self._visited.get(id(value)):
            if isinstance(visited[0], bytes):
                return visited[0]
            self._back_references += 1
            return hashed(["cycle", visited[0]])
        number, back_references = len(self._visited), self._back_references
        self._visited[id(value)] = number, value
        parts = self._parts(value)
        if self._back_references != back_references:
            return hashed([number, parts])
        self._visited[id(value)] = (digest := hashed([parts])), value
        return digest

    def _each(self, values: Iterable[object]) -> list[object]:
        return [each if type(each) in _ATOMS else (self.digest(each),) for each in list(values)]

    def _watch(self, kind: Callable[..., Check], *arguments: object) -> None:
        if self._checks is not None:
            self._checks.append(kind(*arguments))

    def _parts(self, value: Any) -> object:
        """Return plain data that tells this value from every other."""
        kind = type(value)
        if id(kind) in self._record_classes:
            return self._record_parts(value)
        if kind is tuple:
            return "tuple", self._each(value)
        if kind is list:
            self._watch(check.ListItems, value)
            return "list", self._each(value)
        if kind is dict or kind is defaultdict or kind is Counter:
            return self._dict_parts(value)
        if kind is set or kind is frozenset:
            if kind is set:
                self._watch(check.SetItems, value)
            return kind.__name__, self._unordered(value)
        if kind is FunctionType:
            return self._function_parts(value)
        if issubclass(kind, type):
            return self._class_parts(value)
        if issubclass(kind, ModuleType):
            name = canonical(getattr(value, "__name__", None))
            if self._ownership.is_installed(vars(value)):
                return "module", name
            return self._label(name, value)
        if kind is object:
            return self._label("object", value)
        if (parts := self._fixed_parts(value)) is not None:
            return parts
        return self._object_parts(value)

    def _label(self, name: str, value: object) -> object:
        if id(value) not in self._labels:
            self._namesakes[name] = number = self._namesakes.get(name, 0) + 1
            self._labels[id(value)] = (name, number), value
        return "definition", self._labels[id(value)][0]

    def _unordered(self, values: Iterable[Any]) -> object:
        values = list(values)
        if set(map(type, values)) in ({str}, {int}, {bytes}):
            return "sorted", sorted(values)
        return sorted(map(self.digest, values))

    def _dict_parts(self, value: dict[Any, Any]) -> object:
        self._watch(check.DictItems, value)
        keys, values = tuple(value), tuple(value.values())
        factory = getattr(value, "default_factory", None)
        self.has_installed_objects |= factory is not None  # A look-up can add a key.
        return type(value).__name__, self._each((factory, keys, values))

    def _function_parts(self, function: FunctionType) -> object:
        module, name = canonical(function.__module__), function.__qualname__
        if self._ownership.is_installed_name(module) and is_importable(function, module, name):
            return "function", module, name
        if self._ownership.is_installed(function.__globals__) and not function.__closure__:
            code = function.__code__
            if "<" not in code.co_qualname and not hasattr(function, "__wrapped__"):
                return "function", function.__globals__.get("__name__"), code.co_qualname
        return self._label(f"{module}.{name}", function)

    def _class_parts(self, kind: type) -> object:
        module, name = canonical(kind.__module__), kind.__qualname__
        if kind.__flags__ & _IMMUTABLE_TYPE or (
            self._ownership.is_installed_name(module) and is_importable(kind, module, name)
        ):
            return "class", module, name
        return self._label(f"{module}.{kind.__name__}", kind)

    def _fixed_parts(self, value: Any) -> object:
        """Return the parts of an object that pickle refuses or says too little of, or else None."""
        kind = type(value)
        if kind is MethodType or kind is BuiltinFunctionType:
            return self._method_parts(value)
        if kind is CodeType:
            return "code", digest_code(value)
        if issubclass(kind, Directory):
            return "directory", value._backend.location()
        if issubclass(kind, logging.Logger):
            return "logger", canonical(value.name)
        for name in ("stdin", "stdout", "stderr", "__stdin__", "__stdout__", "__stderr__"):
            if value is getattr(sys, name):
                return "stream", name.strip("_")
        if issubclass(kind, Transparent):
            parts = value.digested_parts()
        elif issubclass(kind, Enum):
            parts = value._name_, value._value_
        elif issubclass(kind, property):
            parts = value.fget, value.fset, value.fdel
        elif kind is staticmethod or kind is classmethod:
            parts = value.__func__
        elif kind is functools.cached_property:
            parts = value.func
        else:
            return None
        return "parts", self._each((kind, parts))

    def _method_parts(self, method: Any) -> object:
        owner, name = method.__self__, getattr(method, "__name__", "")
        if type(method) is BuiltinFunctionType and (owner is None or type(owner) is ModuleType):
            return "function", method.__module__, method.__qualname__
        # Such as `random.random`, which is a method of a hidden object, or a function of pybind11.
        for module in map(canonical, (type(owner).__module__, getattr(method, "__module__", None))):
            if self._ownership.is_installed_name(module) and is_importable(method, module, name):
                return "function", module, name
        self.has_installed_objects |= type(method) is BuiltinFunctionType
        return "method", self._each((owner, getattr(method, "__func__", name)))

    def _object_parts(self, value: Any) -> object:
        """Take an instance apart, or stand in for it if that fails.

        An installed class's instance stands or falls whole. What is left of a client or a pool
        without its locks and sockets is internal state, which differs from call to call.
        """
        module, describe = canonical(type(value).__module__), self._describe
        if describe is None:
            return self._state_parts(value)
        is_whole = module not in _CONTAINER_MODULES and self._ownership.is_installed_name(module)
        checks = self._checks
        noted: list[Any] = [self._labels, self._visited, self.identities, self.resources]
        lengths = [len(each) for each in noted]
        check_count, back_references = len(checks or ()), self._back_references
        try:
            self._describe = None if is_whole else describe
            return self._state_parts(value)
        except Exception:
            for notes, length in zip(noted, lengths, strict=True):
                while len(notes) > length:
                    notes.popitem() if isinstance(notes, dict) else notes.pop()
            if checks is not None:
                del checks[check_count:]
            self._back_references = back_references
        finally:
            self._describe = describe
        attributes = getattr(value, "__dict__", None) if type(value).__dictoffset__ else None
        if type(attributes) is dict:
            self._watch(check.DictItems, attributes)
        hooks = self._hook_parts(value)
        if (description := describe(value)) is not None:
            self.resources.append(value)
            return "resource", module, type(value).__qualname__, description, hooks
        self.identities.append(identity := identity_of(value))
        settings = [
            item
            for item in list(dict(attributes or {}).items())
            if not item[0].startswith("_") and type(item[1]) in _ATOMS
        ]
        return "identity", identity.token, settings, hooks

    def _hook_parts(self, value: object) -> object:
        hooks = instances.hooks_of(value)
        for name in hooks:
            self._watch(check.Attribute, value, name)
        return [(name, self.digest(hook)) for name, hook in hooks.items() if hook is not None]

    def _state_parts(self, value: Any) -> object:
        kind = type(value)
        module = canonical(kind.__module__)
        numpy = sys.modules.get("numpy")
        is_array = numpy is not None and kind in (numpy.ndarray, numpy.memmap)
        reduced = None if is_array else instances.reduction_of(value)
        is_installed = self._ownership.is_installed_name(module)
        if isinstance(reduced, str):
            home = canonical(getattr(value, "__module__", None))
            if self._ownership.is_installed_name(home) and is_importable(value, home, reduced):
                return "global", home, reduced
        elif reduced and instances.is_only_attributes(kind, reduced):
            self.has_installed_objects |= is_installed
            if not is_installed:
                self._record_classes[id(kind)] = instances.slots_of(kind)
            return self._record_parts(value)
        elif reduced and instances.is_only_tuple(value, reduced):
            return "named tuple", self._each((kind, tuple(value)))

        # No check can see inside it. The only test that it is unchanged is to digest it again.
        checks, self._checks = self._checks, None
        try:
            parts = (
                self._array_parts(value) if reduced is None else self._reduced_parts(value, reduced)
            )
        finally:
            self._checks = checks
        if instances.is_immutable(value):
            return parts
        self.has_installed_objects |= is_installed and not is_array
        if checks is not None:
            is_frozen = is_array and not value.dtype.hasobject and instances.is_read_only(value)
            test = instances.layout_test(value) if is_frozen else self._digest_test(value, parts)
            checks.append(check.Predicate(test))
        return parts

    def _record_parts(self, value: Any) -> object:
        """Return the parts of an instance that is nothing but its class and its attributes."""
        kind = type(value)
        attributes = vars(value) if kind.__dictoffset__ else {}
        if (slots := self._record_classes.get(id(kind))) is None:
            slots = instances.slots_of(kind)
        if self._checks is not None:
            self._checks += [check.Attribute(value, name) for name in ("__class__", *slots)]
            if kind.__dictoffset__:
                self._checks += [check.Attribute(value, "__dict__"), check.DictItems(attributes)]
        if slots:
            in_slots = {name: getattr(value, name) for name in slots if hasattr(value, name)}
            attributes = dict(sorted((attributes | in_slots).items()))
        return (
            "instance",
            self.digest(kind),
            self._each(attributes),
            self._each(attributes.values()),
        )

    def _digest_test(self, value: object, parts: object) -> Callable[[], bool]:
        """Return a test that the object's digest is the same, and of the same definitions."""
        ownership, describe, buffers = self._ownership, self._describe, self._buffers
        digest, labels = hashed([parts]), self._labels

        def test() -> bool:
            digester = Digester(ownership, describe, None, buffers)
            digester._labels = dict(labels)
            try:
                return digester.digest(value) == digest and len(digester._labels) == len(labels)
            except Exception:
                return False

        return test

    def _reduced_parts(self, value: Any, reduced: Any) -> object:
        kind = type(value)
        if isinstance(reduced, str):  # It is pickled by name, as a function with `lru_cache` is.
            module = canonical(getattr(value, "__module__", None))
            state = getattr(value, "__wrapped__", None) or instances.callables_in(value)
            if not self._ownership.is_installed_name(kind.__module__):
                state = getattr(value, "__dict__", None)
            return "global", module, reduced, self._each((kind, state))
        if isinstance(value, set | frozenset):
            return "set", self._unordered(value), self._each((kind, reduced[2]))
        items, pairs = (None if each is None else tuple(each) for each in reduced[3:5])
        return "reduced", self._each((kind, *reduced[:3], items, pairs))

    def _array_parts(self, array: Any) -> object:
        """Hash a numpy array where it lies. joblib gives a worker a large one as a `memmap`."""
        dtype = array.dtype
        is_by_column = array.flags.f_contiguous and not array.flags.c_contiguous
        layout = str(dtype) if dtype.kind in "VT" else dtype.str, array.shape, is_by_column
        items = (array.T if is_by_column else array).ravel()
        if dtype.kind == "O":
            return "array", layout, self._object_array_digest(items)
        if dtype.hasobject:
            return "array", layout, self.digest(items.tolist())
        return "array", layout, self._buffer_digest(items.view("u1") if items.nbytes else b"")

    def _object_array_digest(self, items: Any) -> bytes:
        """Know a column of text again by its addresses, which is far quicker than to read it."""
        if self._buffers is None:
            return self.digest(items.tolist())
        key = "addresses", mmh3.mmh3_x64_128_digest(items.tobytes())
        if known := self._buffers.get(key):
            return known[0]
        digest = self.digest(objects := items.tolist())
        if set(map(type, objects)) <= _ATOMS:
            self._buffers[key] = digest, objects
        return digest

    def _buffer_digest(self, buffer: Any) -> bytes:
        if self._buffers is None or len(buffer) < _LARGE_BUFFER_BYTES:
            return hashlib.blake2b(buffer, digest_size=16).digest()
        key = mmh3.mmh3_x64_128_digest(buffer)
        if key not in self._buffers:
            self._buffers[key] = hashlib.blake2b(buffer, digest_size=16).digest(), None
        return self._buffers[key][0]
