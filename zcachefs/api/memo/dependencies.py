"""Gives one fingerprint for all the code and values that a memoized function reaches.

They form a graph. Its nodes are definitions, and its edges are the variables whose values hold
other definitions. A `Snapshot` of the graph is made once, and serves until one of its checks fails.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from types import FunctionType
from typing import Any
from weakref import WeakValueDictionary

from zcachefs.api.memo.checks import Check, all_hold
from zcachefs.api.memo.definitions import Definition
from zcachefs.api.memo.digests import hashed
from zcachefs.api.memo.modules import Ownership
from zcachefs.api.memo.resources import process_token
from zcachefs.api.memo.variables import Contribution, Reading, Role, Variable

_MOST_SNAPSHOTS = 16
"""For each function. Each keeps alive the functions and classes that were in some arguments."""


@dataclass(eq=False)
class Snapshot:
    """The dependencies of a function, and of the functions and classes in its arguments."""

    fingerprint: bytes = b""
    process: bytes = field(default_factory=process_token)
    checks: list[Check] = field(default_factory=list)
    definitions: list[Definition] = field(default_factory=list)
    readings: dict[Variable, Reading] = field(default_factory=dict)
    written_names: set[str] = field(default_factory=set)
    changes_objects: bool = False
    undigestable: str | None = None
    """Names a variable for which the fingerprint holds in this process only, if there is one."""

    def may_have_made(self, variable: Variable, old: Reading, new: Reading) -> bool:
        """Return whether this code, which is running, could have changed the variable so.

        If it could not, another thread or task did, and the change must count.
        """
        if variable not in self.readings:
            return False
        if new.name in self.written_names or old.name in self.written_names:
            return True
        if new.value is not old.value:
            return False
        if old.content.has_installed_objects:
            return True
        if variable.is_only_looked_up and type(old.value) in (dict, list):
            return False
        return variable.is_captured or self.changes_objects


class Dependencies:
    """The graph of one memoized function."""

    def __init__(self, function: Any, ownership: Ownership, is_versioned: bool) -> None:
        self._root = function if isinstance(function, FunctionType) else _closure_over(function)
        self._ownership = ownership
        self._is_versioned = is_versioned
        self._inherited: dict[tuple[str, bytes], bytes] = {}
        self._first_changed_under: bytes | None = None
        """The fingerprint when the function first changed a variable that it also reads."""
        self._start()
        self._as_decorated = self._definition_of(self._root)
        for variable in self._as_decorated.variables:
            if variable.role is Role.COUNTER:
                variable.refresh(self._is_own_change, self._inherited)

    def snapshot(self, extras: tuple[Any, ...] = ()) -> Snapshot:
        """Return a current snapshot. `extras` are the definitions that the arguments hold."""
        key = tuple(map(id, extras)) if extras else ()
        old = self._snapshots.get(key)
        if old is not None and old.process is process_token() and all_hold(old.checks):
            return old
        new = self._take_snapshot(extras)
        if not extras and self._first_changed_under not in (None, new.fingerprint):
            # What the function built for itself, such as a model that it loads once, dates from
            # before an edit. A fresh process would build it anew, and must not get these results.
            new.fingerprint = hashed([new.fingerprint, self._first_changed_under])
        self._snapshots[key] = new
        for surplus in [each for each in list(self._snapshots) if each][:-_MOST_SNAPSHOTS]:
            self._snapshots.pop(surplus, None)
        return new

    @contextmanager
    def running(self, snapshot: Snapshot) -> Iterator[None]:
        """Mark the function as running, so that the changes that it makes are not counted."""
        marker = object()
        self._running[marker] = snapshot
        try:
            yield
        finally:
            try:
                if not all_hold(snapshot.checks):
                    for variable in snapshot.readings:
                        variable.refresh(self._is_own_change, self._inherited)
            finally:
                del self._running[marker]

    def __getstate__(self) -> dict[str, Any]:
        """Send along which changes were the function's own, so that a worker has the same keys."""
        inherited = dict(self._inherited)
        for definition in list(self._definitions.values()):
            for variable in definition.variables:
                if (reading := variable.reading) and not reading.counted.identities:
                    actual = (variable.read() if variable.role is Role.COUNTER else reading).actual
                    if actual.digest != reading.counted.digest:
                        inherited[variable.label, actual.digest] = reading.counted.digest
        kept = "_root", "_ownership", "_is_versioned", "_first_changed_under"
        return {name: getattr(self, name) for name in kept} | {"_inherited": inherited}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def _start(self) -> None:
        self._snapshots: dict[tuple[int, ...], Snapshot] = {}
        self._definitions: WeakValueDictionary[int, Definition] = WeakValueDictionary()
        self._running: dict[object, Snapshot] = {}

    def _is_own_change(self, variable: Variable, old: Reading, new: Reading) -> bool:
        is_own = any(
            snapshot.process is process_token() and snapshot.may_have_made(variable, old, new)
            for snapshot in list(self._running.values())
        )
        if is_own and self._first_changed_under is None:
            self._first_changed_under = self._snapshots[()].fingerprint
        return is_own

    def _definition_of(self, subject: object) -> Definition:
        old = self._definitions.get(id(subject))
        if old is not None and all_hold(old.checks):
            return old
        new = Definition(subject, self._ownership, self._is_versioned)
        if old is not None and old.header == new.header:  # It has only gained or lost attributes.
            known = {each.path: each for each in old.variables if each.is_attribute}
            new.variables = [
                known.get(each.path, each) if each.is_attribute else each for each in new.variables
            ]
        self._definitions[id(subject)] = new
        return new

    def _take_snapshot(self, extras: tuple[Any, ...]) -> Snapshot:
        snapshot, starts = Snapshot(), (self._root, *extras)
        definitions: dict[int, Definition] = {}
        waiting, mentioned = list(starts), set[str]()
        unread: list[Variable] = []
        while waiting:
            for subject in waiting:
                if id(subject) not in definitions:
                    definitions[id(subject)] = definition = self._definition_of(subject)
                    snapshot.checks += definition.checks
                    mentioned |= definition.summary.read_attributes
                    mentioned.update(each for use in definition.summary.uses for each in use.names)
                    unread += definition.variables
            variables, unread, waiting = unread, [], []
            for variable in variables:
                if variable.revealed_by and variable.revealed_by.isdisjoint(mentioned):
                    unread.append(variable)
                    continue
                reading = variable.refresh(self._is_own_change, self._inherited)
                snapshot.readings[variable] = reading
                snapshot.checks += reading.checks
                waiting += reading.counted.definitions
        snapshot.definitions = list(definitions.values())
        for content in {reading.content for reading in snapshot.readings.values()}:
            snapshot.checks += content.checks
        counters = _note_writes(snapshot, self._root)
        counted = {
            variable: reading.counted
            for variable, reading in snapshot.readings.items()
            if not (variable.is_attribute and variable.path[0] in counters)
        }
        data: dict[Variable, Contribution] = {}
        if self._is_versioned:  # Edits rearrange the graph, so only the data in it counts.
            data = {each: counted[each] for each in counted if each.holds_data}
            counted = {each: counted[each] for each in counted if not each.is_part_of_code}
        outline, undigestable = _outline(starts, definitions, counted)
        snapshot.undigestable = undigestable or next(filter(None, map(_undigestable, data)), None)
        constants = {(snapshot.readings[each].name, data[each].digest) for each in data}
        process = snapshot.undigestable and snapshot.process
        snapshot.fingerprint = hashed([outline, sorted(constants), process])
        return snapshot


def _outline(
    starts: tuple[Any, ...],
    definitions: dict[int, Definition],
    counted: dict[Variable, Contribution],
) -> tuple[object, str | None]:
    """Write the graph as plain data, with its nodes numbered in the order in which they are met.

    Also return the description of something in it that has no digest, if there is any.
    """
    order: list[Definition] = []
    numbers: dict[int, int] = {}

    def number_of(subject: object) -> int:
        if id(subject) not in numbers:
            numbers[id(subject)] = len(order)
            order.append(definitions[id(subject)])
        return numbers[id(subject)]

    outline: list[object] = [list(map(number_of, starts))]
    undigestable = None
    for definition in order:  # The list grows as it is read.
        outline.append([definition.header])
        if definition.identity:
            undigestable = undigestable or f"it uses a {definition.identity.type_name}"
        for variable in definition.variables:
            if contribution := counted.get(variable):
                edges = list(map(number_of, contribution.definitions))
                outline.append((variable.path, contribution.digest, edges))
                undigestable = undigestable or _undigestable(variable)
    return outline, undigestable


def _undigestable(variable: Variable) -> str | None:
    """Say what the variable holds that has no digest, if it holds any such thing."""
    if variable.reading is None or not (identities := variable.reading.counted.identities):
        return None
    return f"{variable.path[0]} in {variable.owner} holds a {identities[0].type_name}"


def _note_writes(snapshot: Snapshot, root: object) -> set[str]:
    """Note what the code may write. Return the attributes that it counts in and never reads."""
    summaries = [each.summary for each in snapshot.definitions]
    read = set[str]().union(*(each.read_attributes for each in summaries))
    counters = set[str]().union(*(each.counter_attributes for each in summaries))
    # A method that no code mentions does not run, so what it writes is no change of the function's.
    uncalled = {
        id(subject)
        for variable, reading in snapshot.readings.items()
        if variable.is_attribute and not (variable.is_fixed or variable.path[0] in read)
        for subject in reading.counted.definitions
    }
    for definition in snapshot.definitions:
        if id(definition.subject) not in uncalled or definition.subject is root:
            snapshot.written_names |= definition.summary.written_names
            snapshot.changes_objects |= definition.summary.changes_objects
    for variable, reading in snapshot.readings.items():
        if issubclass(type(reading.value), cached_property) and variable.path[0] in read:
            snapshot.changes_objects = True
    return counters - read


def _closure_over(function: object) -> Any:
    """Return a plain function that has captured a partial, a method or any other callable."""
    return lambda: function
