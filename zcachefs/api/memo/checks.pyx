"""Cheap tests that nothing has changed since a value was digested.

A memoized hit runs these in place of digesting again. They compare addresses, and each keeps alive
what it compares with, so that no address is used twice.
"""

from cpython.dict cimport PyDict_GetItemWithError, PyDict_Next
from cpython.object cimport PyObject
from libc.stdint cimport uint64_t
from libc.string cimport memcmp


cdef extern from "Python.h":
    """
    /* Python 3.11 gives a dict a new version at every change (PEP 509). 0 means unknown. */
    #if PY_VERSION_HEX < 0x030C0000
    #define dict_version(dict) (((PyDictObject *)(dict))->ma_version_tag)
    #else
    #define dict_version(dict) 0
    #endif
    """
    uint64_t dict_version(object mapping)
    PyObject **PySequence_Fast_ITEMS(object sequence)


# It bounds the search through a cycle. What lies deeper takes the slow way.
cdef int _MOST_LEVELS = 8

ABSENT = object()
cdef object _absent = ABSENT


cdef class Check:
    """One fact about the program's objects."""

    cdef bint holds(self) except -1:
        raise NotImplementedError


cdef class Entry(Check):
    """A key of a mapping is bound to the same object, which may be `ABSENT`."""

    cdef object _mapping, _key
    cdef readonly object value

    def __init__(self, mapping, key):
        self._mapping, self._key, self.value = mapping, key, mapping.get(key, _absent)

    cdef bint holds(self) except -1:
        cdef PyObject *found
        if type(self._mapping) is not dict:
            return self._mapping.get(self._key, _absent) is self.value
        found = PyDict_GetItemWithError(self._mapping, self._key)
        return self.value is _absent if found == NULL else found == <PyObject *>self.value


cdef class Attribute(Check):
    """An attribute is the same object, which may be `ABSENT`."""

    cdef object _owner, _name
    cdef readonly object value

    def __init__(self, owner, name):
        self._owner, self._name = owner, name
        self.value = self._read()

    cdef object _read(self):
        try:
            return getattr(self._owner, self._name, _absent)
        except Exception:  # An empty cell raises ValueError, and a proxy may raise anything.
            return _absent

    cdef bint holds(self) except -1:
        return self._read() is self.value


cdef class Names(Check):
    """A namespace has the same names."""

    cdef object _namespace
    cdef list _names

    def __init__(self, namespace):
        self._namespace, self._names = namespace, list(namespace)

    cdef bint holds(self) except -1:
        return list(self._namespace) == self._names if self._names else not self._namespace


cdef class ListItems(Check):
    """A list holds the same objects in the same order."""

    cdef list _list
    cdef tuple _items

    def __init__(self, list items):
        self._list, self._items = items, tuple(items)

    cdef bint holds(self) except -1:
        cdef Py_ssize_t length = len(self._items)
        return len(self._list) == length and not (length and memcmp(
            PySequence_Fast_ITEMS(self._list),
            PySequence_Fast_ITEMS(self._items),
            length * sizeof(PyObject *),
        ))


cdef class DictItems(Check):
    """A dict holds the same keys and values in the same order."""

    cdef object _dict
    cdef tuple _keys, _values
    cdef uint64_t _version

    def __init__(self, mapping):
        self._dict, self._version = mapping, dict_version(mapping)
        self._keys, self._values = tuple(dict.keys(mapping)), tuple(dict.values(mapping))

    cdef bint holds(self) except -1:
        cdef Py_ssize_t position = 0, at = 0, length = len(self._keys)
        cdef PyObject *key
        cdef PyObject *value
        cdef PyObject **keys = PySequence_Fast_ITEMS(self._keys)
        cdef PyObject **values = PySequence_Fast_ITEMS(self._values)
        if self._version and self._version == dict_version(self._dict):
            return True
        if len(self._values) != length:  # Another thread changed it as it was copied.
            return False
        while PyDict_Next(self._dict, &position, &key, &value):
            if at == length or key != keys[at] or value != values[at]:
                return False
            at += 1
        return at == length


cdef class SetItems(Check):
    """A set holds the same objects. Equality would not tell 1 from 1.0."""

    cdef set _set
    cdef tuple _items

    def __init__(self, set items):
        self._set, self._items = items, tuple(items)

    cdef bint holds(self) except -1:
        cdef Py_ssize_t at = 0
        if len(self._set) != len(self._items):
            return False
        for item in self._set:
            if item is not self._items[at]:
                return False
            at += 1
        return True


cdef class Predicate(Check):
    """A function of no arguments returns true."""

    cdef object _function

    def __init__(self, function):
        self._function = function

    cdef bint holds(self) except -1:
        return self._function()


def all_hold(list checks):
    """Return whether every check holds."""
    cdef Check check
    for check in checks:
        if not check.holds():
            return False
    return True


def is_plain(value, list checks=None):
    """Return whether this is None, a number, text or bytes, or tuples, lists and dicts of them.

    If so, the checks for its lists and dicts are added to `checks`.
    """
    cdef Py_ssize_t length = 0 if checks is None else len(checks)
    if _is_plain(value, checks, _MOST_LEVELS):
        return True
    if checks is not None:
        del checks[length:]
    return False


cdef bint _is_plain(value, list checks, int levels) except -1:
    kind = type(value)
    if kind is int or kind is str or kind is float or kind is bytes or kind is bool:
        return True
    if value is None or kind is complex:
        return True
    if not levels:
        return False
    if kind is tuple or kind is list:
        if kind is list and checks is not None:
            checks.append(ListItems(value))
        for item in value:
            if not _is_plain(item, checks, levels - 1):
                return False
        return True
    if kind is dict:
        if checks is not None:
            checks.append(DictItems(value))
        for key, item in (<dict>value).items():
            if not (_is_plain(key, checks, levels - 1) and _is_plain(item, checks, levels - 1)):
                return False
        return True
    return False
