"""Finds what a function's code reads and writes, and digests the code without its line numbers.

Bytecode is used because a function from `python -c`, standard input or cloudpickle has no source.
Any pattern that is not recognised here counts as a read of the whole variable, which can cost a
miss but never a wrong result.
"""

import bisect
import dis
import functools
import hashlib
import inspect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from importlib.util import MAGIC_NUMBER
from types import CodeType
from typing import Any, NamedTuple

_ADDING_METHODS = {"append", "appendleft", "extend", "insert", "add", "update", "discard", "clear"}
"""On a built-in container, these change it and tell the caller nothing about it."""
_CHANGING_METHODS = {"pop", "popleft", "popitem", "remove", "setdefault", "sort", "move_to_end"}
_CHANGING_FUNCTIONS = {"setattr", "__setattr__", "heappush", "heappop", "insort", "shuffle"}
_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
_PADDING = "NOP", "EXTENDED_ARG", "NOT_TAKEN"
_SYNONYMS = {
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_NAME": "LOAD_GLOBAL",
    "LOAD_FROM_DICT_OR_GLOBALS": "LOAD_GLOBAL",
    "LOAD_CLASSDEREF": "LOAD_DEREF",
    "LOAD_FROM_DICT_OR_DEREF": "LOAD_DEREF",
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_FAST_BORROW": "LOAD_FAST",
    "LOAD_SMALL_INT": "LOAD_CONST",
}
_LOOK_UPS = "LOAD_ATTR", "LOAD_GLOBAL", "LOAD_DEREF", "BINARY_SUBSCR", "FOR_ITER"
_EXPRESSION_PARTS = "LOAD_", "BINARY_", "BUILD_", "CALL", "PRECALL", "PUSH_NULL", "FORMAT_"


class Scope(Enum):
    GLOBAL = auto()
    CAPTURED = auto()
    LOCAL = auto()
    IMPORTED = auto()


_SCOPES = {"GLOBAL": Scope.GLOBAL, "DEREF": Scope.CAPTURED, "FAST": Scope.LOCAL}


class Action(Enum):
    READ = auto()
    LENGTH = auto()  # len(path)
    ASSIGN = auto()  # path = value, del path
    INCREMENT = auto()  # path += value
    ADD = auto()  # path.append(value), where the method is the path's last step
    CHANGE = auto()  # path.pop(), which both reads and writes


class Item(NamedTuple):
    """A subscript in a path. `key` is the text of a constant, or None for any other expression."""

    key: str | None


class Import(NamedTuple):
    """An import statement inside a function."""

    module: str
    level: int
    members: tuple[str, ...]


@dataclass(frozen=True)
class Use:
    """One place where code uses a variable. The path of `a.b[0]` is `"a", "b", Item("0")`."""

    scope: Scope
    path: tuple[str | Item, ...]
    action: Action
    source: Import | None = None
    """The statement whose module the path starts from, if the scope is `IMPORTED`."""

    @property
    def names(self) -> tuple[str, ...]:
        """The path as far as its first subscript."""
        names: list[str] = []
        for step in self.path:
            if isinstance(step, Item):
                break
            names.append(step)
        return tuple(names)

    @property
    def is_write(self) -> bool:
        return self.action not in (Action.READ, Action.LENGTH)


@dataclass
class Summary:
    """What a function's code does, with the functions, lambdas and comprehensions inside it."""

    uses: list[Use] = field(default_factory=list)
    """The uses of global, captured and imported variables."""
    read_attributes: set[str] = field(default_factory=set)
    counter_attributes: set[str] = field(default_factory=set)
    """The attributes, of any object, that it increments or appends to."""
    written_names: set[str] = field(default_factory=set)
    """The names of the variables and attributes that it assigns or changes."""
    changes_objects: bool = False
    """Whether it changes objects that it is given, which may be any variable's value."""


class _Step(NamedTuple):
    """An instruction, in a form that is the same in each version of Python."""

    operation: str
    argument: Any = None
    stack_effect: int = 0


@functools.lru_cache(4096)
def digest_code(code: CodeType) -> bytes:
    """Return a digest of the code that ignores its name, its file and its line numbers."""
    instructions = [each for each in dis.get_instructions(code) if each.opname not in _PADDING]
    index_of = functools.partial(bisect.bisect_left, [each.offset for each in instructions])
    outline: list[tuple[object, object]] = []
    for each in instructions:
        if each.opcode in dis.hasjrel:
            outline.append((each.opname, index_of(each.argval)))
        elif each.opcode in dis.hasconst and each.arg is not None:
            outline.append((each.opname, _constant(code.co_consts[each.arg])))
        elif each.argval == "__firstlineno__":  # A class body stores the line that it starts on.
            outline.pop()
        else:
            outline.append((each.opname, (each.argval, each.argrepr)))
    handlers = [
        (index_of(each.start), index_of(each.end), index_of(each.target), each.depth, each.lasti)
        for each in dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    ]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    parts = MAGIC_NUMBER, code.co_flags & _FLAGS, counts, code.co_varnames, outline, handlers
    return hashlib.blake2b(ascii(parts).encode(), digest_size=16).digest()


def _constant(value: object) -> object:
    if isinstance(value, CodeType):
        return (
            "code",
            digest_code(value),
            [each for each in value.co_consts[:1] if type(each) is str],
        )
    if isinstance(value, frozenset):
        return "frozenset", sorted(ascii(_constant(each)) for each in value)
    if isinstance(value, tuple):
        return "tuple", [_constant(each) for each in value]
    return ("int", hex(value)) if type(value) is int else value


@functools.lru_cache(4096)
def summarize(code: CodeType) -> Summary:
    """Return what the code reads and writes. The caller must not change the summary."""
    steps, summary = list(_steps_of(code)), Summary()
    uses = list(_uses_in(steps, code))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner = summarize(constant)
            uses += inner.uses
            summary.read_attributes |= inner.read_attributes
            summary.counter_attributes |= inner.counter_attributes
            summary.written_names |= inner.written_names
            summary.changes_objects |= inner.changes_objects
    for at, step in enumerate(steps):
        if step.operation == "LOAD_ATTR":
            after = steps[at + 1]
            is_counter = steps[at - 1][:2] == ("COPY", 1) or (
                after.operation == "LOAD_ATTR" and after.argument == "append"
            )
            names = summary.counter_attributes if is_counter else summary.read_attributes
            names.add(step.argument)
        if step.operation in ("LOAD_ATTR", "LOAD_GLOBAL") and step.argument in _CHANGING_FUNCTIONS:
            summary.changes_objects = True
    summary.written_names |= summary.counter_attributes

    imports = list(_imports_in(steps))
    borrowed = _borrowed_in(steps, code)
    for use in uses:
        if use.scope is Scope.IMPORTED:
            summary.uses.append(use)
            continue
        name = use.path[0]
        is_local = use.scope is Scope.LOCAL or (
            use.scope is Scope.CAPTURED and name not in code.co_freevars
        )
        if is_local or use.scope is Scope.GLOBAL:
            summary.uses += [
                replace(use, scope=Scope.IMPORTED, path=path + use.path[1:], source=source)
                for target, source, path in imports
                if target == name and (len(use.path) > 1 or not use.is_write)
            ]
        if not is_local:
            summary.uses.append(use)
        if use.is_write and not is_local:
            summary.written_names.update(use.names)
        elif use.is_write and name in borrowed and len(use.path) > 1:
            summary.written_names.update(use.names[1:])
            summary.changes_objects = True
    return summary


def _borrowed_in(steps: list[_Step], code: CodeType) -> set[str]:
    """Return the local variables that may hold objects from elsewhere. A new `self` does not."""
    is_constructor = code.co_name in ("__init__", "__post_init__")
    parameters = code.co_varnames[is_constructor : code.co_argcount + code.co_kwonlyargcount]
    return set(parameters) | {
        store.argument
        for source, store in itertools.pairwise(steps)
        if store.operation in ("STORE_FAST", "STORE_DEREF") and source.operation in _LOOK_UPS
    }


def _steps_of(code: CodeType) -> Iterator[_Step]:
    for each in dis.get_instructions(code):
        if each.opname in _PADDING:
            continue
        if each.opname.count("_FAST") == 2:  # Two instructions in one, since Python 3.13.
            verbs = [word for word in each.opname.split("_") if word in ("LOAD", "STORE")]
            for verb, name in zip(verbs, each.argval, strict=True):
                yield _Step(f"{verb}_FAST", name, 1 if verb == "LOAD" else -1)
        elif each.opname == "BINARY_OP" and each.argrepr == "[]":
            yield _Step("BINARY_SUBSCR", None, -1)
        else:
            effect = dis.stack_effect(each.opcode, each.arg)
            yield _Step(_SYNONYMS.get(each.opname, each.opname), each.argval, effect)
    yield from [_Step("END")] * 3  # So that a pattern may look ahead.


def _imports_in(steps: list[_Step]) -> Iterator[tuple[str, Import, tuple[str, ...]]]:
    """Yield each variable that an import binds, with the statement and the path to its value."""
    for start, step in enumerate(steps):
        if step.operation != "IMPORT_NAME":
            continue
        source = Import(step.argument, steps[start - 2].argument, steps[start - 1].argument or ())
        path: tuple[str, ...] = ()
        remaining = len(source.members) or 1
        for operation, name, _ in steps[start + 1 :]:
            if operation == "IMPORT_FROM":
                path += (name,)
            elif operation.startswith("STORE_"):
                yield name, source, path
                path, remaining = (), remaining - 1
                if not remaining:
                    break


def _uses_in(steps: list[_Step], code: CodeType) -> Iterator[Use]:
    cells = code.co_cellvars + code.co_freevars
    for at, (operation, name, _) in enumerate(steps):
        verb, _, suffix = operation.partition("_")
        scope = _SCOPES.get(suffix)
        if scope is None or (scope is Scope.LOCAL and name in cells):  # That passes the cell on.
            continue
        if verb != "LOAD":
            yield Use(scope, (name,), Action.ASSIGN)
        elif _is_increment(steps, at):
            yield Use(scope, (name,), Action.INCREMENT)
        else:
            yield Use(scope, *_follow(steps, at))


def _is_increment(steps: list[_Step], at: int) -> bool:
    """Return whether the variable loaded here is `n` in `n += value` or `n = n + value`."""
    operation, name, _ = steps[at]
    store = operation.replace("LOAD", "STORE"), name
    return any(
        steps[end].operation == "BINARY_OP" and steps[end + 1][:2] == store
        for end in _operand_ends(steps, at + 1)
    )


def _follow(steps: list[_Step], start: int) -> tuple[tuple[str | Item, ...], Action]:
    """Return the attributes and subscripts that follow a load, and what is done with the last."""
    path: tuple[str | Item, ...] = (steps[start].argument,)
    at = start + 1
    while True:
        operation, argument, _ = steps[at]
        if operation == "LOAD_ATTR":
            is_of_item = any(isinstance(step, Item) for step in path)
            path, at = (*path, argument), at + 1
            if argument in _ADDING_METHODS and not is_of_item:
                return path, Action.ADD
            if argument in _ADDING_METHODS or argument in _CHANGING_METHODS:
                return path, Action.CHANGE
        elif operation in ("STORE_ATTR", "DELETE_ATTR"):
            return (*path, argument), Action.ASSIGN
        elif (operation, argument, steps[at + 1].operation) == ("COPY", 1, "LOAD_ATTR"):
            return (*path, steps[at + 1].argument), Action.INCREMENT
        elif subscript := _subscript(steps, at):
            item, action, at = subscript
            path = (*path, item)
            if action is not Action.READ:
                return path, action
        else:
            is_length = steps[start - 1][:2] == ("LOAD_GLOBAL", "len") and "CALL" in operation
            return path, Action.LENGTH if is_length else Action.READ


def _subscript(steps: list[_Step], start: int) -> tuple[Item, Action, int] | None:
    """Return the subscript that starts here, what is done with it, and where it ends."""
    for end in _operand_ends(steps, start):
        is_constant = end == start + 1 and steps[start].operation == "LOAD_CONST"
        item = Item(ascii(_constant(steps[start].argument)) if is_constant else None)
        if steps[end].operation == "BINARY_SUBSCR":
            return item, Action.READ, end + 1
        if steps[end].operation in ("STORE_SUBSCR", "DELETE_SUBSCR"):
            return item, Action.ASSIGN, end + 1
        if steps[end][:2] == steps[end + 1][:2] == ("COPY", 2):
            return item, Action.INCREMENT, end + 1
    return None


def _operand_ends(steps: list[_Step], start: int) -> Iterator[int]:
    """Yield each place where the steps from `start` have pushed one value and popped no other."""
    depth = 0
    for at in range(start, len(steps)):
        step = steps[at]
        if not step.operation.startswith(_EXPRESSION_PARTS):
            return
        depth += step.stack_effect
        if depth < 1 or (at == start and step.operation in ("LOAD_ATTR", "LOAD_SPECIAL")):
            return
        if depth == 1:
            yield at + 1
