"""Tells the user's own modules, whose code is part of a key, from installed ones."""

import csv
import functools
import importlib
import importlib.util
import os
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

MAIN = "__main__"

_STANDARD_LIBRARY = os.path.realpath(sysconfig.get_path("stdlib")) + os.sep
_PACKAGE_DIRECTORIES = {"site-packages", "dist-packages"}


def canonical(module_name: object) -> str:
    """Return a module's name as the parent process knows it. A spawned child renames the script."""
    return MAIN if module_name == "__mp_main__" else str(module_name)


def script_of(namespace: Mapping[str, Any]) -> str | None:
    """Return the real path of the script that has these globals, if they are a script's."""
    path = namespace.get("__file__")
    if canonical(namespace.get("__name__")) != MAIN or not path or path.startswith("<"):
        return None
    return str(os.path.realpath(path))


def is_importable(value: object, module_name: object, qualified_name: str) -> bool:
    """Return whether that name, in that module, leads to this very object."""
    found: object = sys.modules.get(str(module_name))
    for name in qualified_name.split("."):
        found = getattr(found, name, None)
    return found is value


class Ownership:
    """Says which modules are installed. An editable install lies elsewhere, and is the user's.

    A package that memoizes a function of its own is the user's wherever it lies, since an
    application may be installed too.
    """

    def __init__(self, calling_module: str = MAIN, function_module: str = MAIN) -> None:
        package = _package_of(calling_module)
        self.own_package = package if package == _package_of(function_module) else MAIN

    def is_installed(self, namespace: Mapping[str, Any]) -> bool:
        """Return whether the module that has these globals is installed."""
        path = namespace.get("__file__") or next(iter(namespace.get("__path__") or ()), None)
        return self._is_installed(canonical(namespace.get("__name__")), path)

    def is_installed_name(self, module_name: object) -> bool:
        """Return whether the module of this name has been imported, and is installed."""
        module = sys.modules.get(str(module_name))
        return self.is_installed(getattr(module, "__dict__", {"__name__": module_name}))

    def load(self, name: str, members: tuple[str, ...]) -> ModuleType | None:
        """Do what an import statement in a function will do, if the module is the user's.

        Otherwise the first call in each process would have a key without that module's code.
        Return None if the module is installed, or cannot be imported: the function will find out.
        """
        package = _package_of(name)
        with suppress(Exception, SystemExit):
            if package in sys.modules:
                is_installed = self.is_installed_name(package)
            elif spec := importlib.util.find_spec(package):
                path = spec.origin if spec.has_location else None
                path = path or next(iter(spec.submodule_search_locations or ()), None)
                is_installed = self._is_installed(package, path)
            else:
                return None
            if not is_installed:
                __import__(name, fromlist=members)
                return sys.modules[name]
        return None

    def _is_installed(self, name: str, path: object) -> bool:
        package = _package_of(name)
        if package in (MAIN, "zcachefs"):
            return package != MAIN
        if not isinstance(path, str):
            return package in sys.stdlib_module_names
        is_library = _is_in_library(path)
        return is_library and (package != self.own_package or package in sys.stdlib_module_names)


def _package_of(module_name: str) -> str:
    return module_name.partition(".")[0]


@functools.cache
def _is_in_library(path: str) -> bool:
    path = os.path.realpath(path)
    if path.startswith(_STANDARD_LIBRARY) or _PACKAGE_DIRECTORIES.intersection(path.split(os.sep)):
        return True
    directories = [os.path.join(os.path.realpath(each), "") for each in sys.path]
    return any(
        path.removeprefix(each) in _installed_in(each)
        for each in directories
        if path.startswith(each)
    )


@functools.cache
def _installed_in(directory: str) -> set[str]:
    """Return the files that `pip install --target` has put there, perhaps beside the user's."""
    files: set[str] = set()
    for record in Path(directory).glob("*.dist-info/RECORD"):
        with suppress(OSError, ValueError), record.open(encoding="utf-8", newline="") as lines:
            files.update(row[0] for row in csv.reader(lines) if row)
    return files
