"""Lists what one function, class or module consists of: some code, and some variables."""

import importlib.util
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from enum import Enum
from functools import cached_property, partial
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

from zcachefs.api.memo import resources
from zcachefs.api.memo.bytecode import (
    Action,
    Import,
    Item,
    Scope,
    Summary,
    Use,
    digest_code,
    summarize,
)
from zcachefs.api.memo.checks import ABSENT, Attribute, Check, Entry, Names, Predicate
from zcachefs.api.memo.digests import Describe
from zcachefs.api.memo.modules import Ownership, canonical
from zcachefs.api.memo.variables import Locate, Role, Variable

_DERIVED_ATTRIBUTES = {
    *("__module__", "__qualname__", "__doc__", "__firstlineno__", "__static_attributes__"),
    *("__slots__", "__slotnames__", "__abstractmethods__", "_abc_impl", "__signature__"),
    *("__annotations_cache__", "__class_vars__", "__pydantic_core_schema__"),
    *("__pydantic_validator__", "__pydantic_serializer__", "__pydantic_parent_namespace__"),
    *("__pydantic_setattr_handlers__", "__pydantic_decorators__", "__pydantic_complete__"),
}
"""These attributes of a class follow from the others, and differ from one process to the next."""
_METHOD_TYPES = FunctionType, staticmethod, classmethod, property, cached_property
_READERS_OF_ANNOTATIONS = frozenset(
    ("__annotations__", "get_annotations", "get_type_hints", "signature", "getfullargspec")
)


class Definition:
    """A function, a class, a module or a sentinel, as it was when this was made.

    With `is_versioned`, the header has a name in place of the code.
    """

    def __init__(self, subject: Any, ownership: Ownership, is_versioned: bool) -> None:
        self.subject = subject
        self.header: object = None
        """Plain data for whatever is no variable, such as the code."""
        self.variables: list[Variable] = []
        self.checks: list[Check] = []
        """They hold for as long as the header and the list of variables are right."""
        self.summary = Summary()
        self.identity: resources.Identity | None = None
        """It is set only if the subject could not be looked into."""
        self._ownership = ownership
        self._is_versioned = is_versioned
        try:
            if isinstance(subject, FunctionType):
                self._add_function(subject)
            elif isinstance(subject, type):
                self._add_class(subject)
            elif isinstance(subject, ModuleType) and not is_versioned:
                names = filter(_is_not_special, list(vars(subject)))
                self._add_attributes(vars(subject), ["__getattr__", *names])
        except Exception:  # A metaclass, or bytecode from another tool, must not fail the call.
            self.identity = resources.identity_of(subject)
            self.header = self.identity.token

    def _add(
        self, path: tuple[str, ...], locate: Locate, describe: Describe, **traits: Any
    ) -> None:
        owner = getattr(self.subject, "__qualname__", None) or canonical(self.subject.__name__)
        self.variables.append(Variable(owner, path, locate, describe, self._ownership, **traits))

    def _add_attributes(
        self, namespace: Mapping[str, Any], names: Iterable[str], is_managed: bool = False
    ) -> None:
        self.checks.append(Names(namespace))
        # The methods of a class that a function makes may have captured that function's arguments.
        is_local = "<locals>" in getattr(self.subject, "__qualname__", "")
        for name in sorted(names):
            kind, is_special = type(namespace.get(name)), not _is_not_special(name)
            self._add(
                (name,),
                partial(_entry, namespace, name),
                resources.describe_type if is_managed else resources.describe_resource,
                is_attribute=True,
                is_fixed=is_special or (is_managed and kind.__module__ != "builtins"),
                is_part_of_code=not is_local and (is_special or hasattr(kind, "__get__")),
            )

    def _add_function(self, function: FunctionType) -> None:
        code = function.__code__
        self.checks.append(Attribute(function, "__code__"))
        if self._ownership.is_installed(function.__globals__):
            self._add_installed_function(function)
            return
        self.summary = summarize(code)
        if not self._is_versioned:
            self.header = digest_code(code), str(function.__doc__)
        elif code.co_name == "<lambda>":  # It has no name that could stand in for its code.
            self.header = digest_code(code)
        elif code.co_qualname != function.__qualname__:  # It is a decorator's wrapper.
            self.header = code.co_qualname
        self._add_named(function)
        self._add_attributes(vars(function), filter(_is_not_special, list(vars(function))))
        self._add_defaults(function, resources.describe_nothing)
        locate = partial(_attribute, function, "__annotations__")
        self._add_reflected("__annotations__", locate, _READERS_OF_ANNOTATIONS)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._add_captured(name, partial(_attribute, cell, "cell_contents"))

    def _add_installed_function(self, function: FunctionType) -> None:
        """Add a function that an installed decorator made. It may have captured the user's own."""
        code, describe = function.__code__, resources.describe_lock
        self.header = code.co_qualname if self._is_versioned else digest_code(code)
        self._add_defaults(function, describe)
        if code.co_qualname.startswith("singledispatch."):  # It also captures a cache of look-ups.
            self._add(("registry",), partial(_attribute, function, "registry"), describe)
            return
        self._add(("__wrapped__",), partial(_attribute, function, "__wrapped__"), describe)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            locate = partial(_attribute, cell, "cell_contents")
            self._add((name,), locate, describe, is_captured=True)

    def _add_defaults(self, function: FunctionType, describe: Describe) -> None:
        for name in ("__defaults__", "__kwdefaults__"):
            self._add((name,), partial(_attribute, function, name), describe, is_captured=True)

    def _add_reflected(self, name: str, locate: Locate, readers: frozenset[str]) -> None:
        """Add something that only code which inspects other code can depend on."""
        self._add(
            (name,), locate, resources.describe_type, is_part_of_code=True, revealed_by=readers
        )

    def _add_captured(self, name: str, locate: Locate) -> None:
        uses = [
            use for use in self.summary.uses if use.scope is Scope.CAPTURED and use.path[0] == name
        ]
        add = partial(
            self._add, locate=locate, describe=resources.describe_nothing, is_captured=True
        )
        inputs, outputs, counters = _classified(uses)
        if not uses:  # Such as the class that `super()` finds.
            add((name,))
        elif inputs:
            is_module = issubclass(type(locate([])), ModuleType)
            if self._is_versioned or not is_module:
                add((name,), is_only_looked_up=all(map(_is_look_up, inputs)))
            if is_module:  # Only what is read from it counts, as if it were a global.
                for path in sorted({use.names for use in inputs} | outputs):
                    add(path, describe=resources.describe_resource, is_part_of_code=True)
        elif counters:
            add((name,), role=Role.COUNTER)
        else:
            for path in sorted(outputs):
                add(path, role=Role.OUTPUT)

    def _add_named(self, function: FunctionType) -> None:
        """Add the globals that the function reads, and what it reads from modules it imports."""
        groups: dict[tuple[Import | None, str], list[Use]] = defaultdict(list)
        for use in self.summary.uses:
            if use.source:
                groups[use.source, use.source.module].append(_rooted(use, use.source.module))
            elif use.scope is Scope.GLOBAL:
                groups[None, use.names[0]].append(use)
        for (source, name), uses in groups.items():
            locate: Locate = partial(_global, function, name)
            if source:
                locate = partial(_imported, self._ownership, function.__globals__, source)
            describe = resources.describe_resource
            add = partial(self._add, locate=locate, describe=describe, is_part_of_code=True)
            inputs, outputs, _ = _classified(uses)
            paths: dict[tuple[str, ...], bool] = {}
            for use in inputs:
                paths[use.names] = paths.get(use.names, True) and _is_look_up(use)
            for path, is_only_looked_up in paths.items():
                add(path, is_only_looked_up=is_only_looked_up)
            for path in sorted(outputs):
                add(path, role=Role.OUTPUT)

    def _add_class(self, kind: type) -> None:
        self.checks.append(Attribute(kind, "__bases__"))
        self._add(("__bases__",), lambda _: (type(kind), kind.__bases__), resources.describe_type)
        readers = frozenset(["__subclasses__"])
        self._add_reflected("__subclasses__", partial(_subclasses, kind), readers)
        namespace = vars(kind)
        names = [
            name
            for name, value in list(namespace.items())
            if name not in _DERIVED_ATTRIBUTES
            and (name != "__annotations__" or value)  # Reading it makes an empty one.
            and not isinstance(value, GetSetDescriptorType | MemberDescriptorType)
        ]
        if issubclass(kind, Enum):
            # The members are in `_member_map_`. The other private attributes are tables of them.
            names = [
                name
                for name in names
                if name == "_member_map_"
                or not (name in kind.__members__ or name.startswith("_"))
                or isinstance(namespace[name], _METHOD_TYPES)
            ]
        doc = str(namespace.get("__doc__"))
        # A dataclass makes up a docstring, which may show addresses.
        self.header = None if self._is_versioned or doc.startswith(f"{kind.__name__}(") else doc
        # A framework's metaclass, such as that of Django's models, adds machinery of its own.
        framework = str(type(kind).__module__).partition(".")[0]
        is_managed = framework not in sys.stdlib_module_names and (
            self._ownership.is_installed_name(type(kind).__module__)
        )
        self._add_attributes(namespace, names, is_managed)


def _classified(uses: list[Use]) -> tuple[list[Use], set[tuple[str, ...]], bool]:
    """Sort one variable's uses by whether its value can decide the result.

    Return the uses through which it can; the paths through which a container is only added to; and
    whether a count that the function keeps is read back.
    """
    incremented = {use.path for use in uses if use.action is Action.INCREMENT}
    appended = {use.path[:-1] for use in uses if use.action is Action.ADD}
    inputs: list[Use] = []
    outputs: set[tuple[str, ...]] = set()
    reads_counter = False
    for use in uses:
        if use.action is Action.ADD:
            outputs.add(use.names)
        elif use.action in (Action.ASSIGN, Action.INCREMENT):
            if use.names != use.path:
                outputs.add((*use.names, "__setitem__"))
        elif (use.action is Action.LENGTH and use.path in appended) or (
            use.path in incremented and Item(None) not in use.path
        ):
            reads_counter = True
        else:
            inputs.append(use)
    return inputs, outputs, reads_counter


def _rooted(use: Use, name: str) -> Use:
    return Use(use.scope, (name, *use.path), use.action, use.source)


def _is_look_up(use: Use) -> bool:
    """Return whether the use, if it is of a dict or a list, only takes an item or the length."""
    last = use.path[-1]
    is_item = isinstance(last, Item) or last in ("get", "items", "keys", "values")
    return use.action is Action.LENGTH or (use.action is Action.READ and is_item)


def _is_not_special(name: str) -> bool:
    return not (name.startswith("__") and name.endswith("__"))


def _entry(namespace: Mapping[str, Any], name: str, checks: list[Check]) -> object:
    checks.append(entry := Entry(namespace, name))
    return entry.value


def _attribute(owner: object, name: str, checks: list[Check]) -> object:
    checks.append(attribute := Attribute(owner, name))
    return attribute.value


def _subclasses(kind: type, checks: list[Check]) -> object:
    subclasses: list[type] = type.__subclasses__(kind)
    checks.append(Predicate(lambda: type.__subclasses__(kind) == subclasses))
    return tuple(subclasses)


def _global(function: Any, name: str, checks: list[Check]) -> object:
    value = _entry(function.__globals__, name, checks)
    return _entry(function.__builtins__, name, checks) if value is ABSENT else value


def _imported(
    ownership: Ownership, namespace: Mapping[str, Any], source: Import, checks: list[Check]
) -> object:
    """Return the module that the statement gives, or `ABSENT` if it is not one of the user's."""
    try:
        relative_name = "." * source.level + source.module
        name = importlib.util.resolve_name(relative_name, namespace.get("__package__"))
    except ImportError:
        return ABSENT
    module = ownership.load(name, source.members)
    checks.append(Entry(sys.modules, name))
    if module is None:
        return ABSENT
    return module if source.members else _entry(sys.modules, name.partition(".")[0], checks)
