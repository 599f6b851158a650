"""Finds policies: each folder beside this file, then the entry-point group `zcachefs.policies`."""

from importlib import import_module
from pathlib import Path

from zcachefs.errors import UsageError
from zcachefs.policies.protocol import Policy

DEFAULT_POLICY = "region"
_GROUP = "zcachefs.policies"


def built_in_names() -> list[str]:
    return sorted(path.parent.name for path in Path(__file__).parent.glob("*/policy.py"))


def find_policy(name: str) -> Policy:
    if name in built_in_names():
        found = import_module(f"{_GROUP}.{name}.policy").POLICY
    else:
        from importlib.metadata import entry_points  # Slow to import, and seldom needed.

        installed = entry_points(group=_GROUP)
        if name not in installed.names:
            valid = ", ".join(sorted({*built_in_names(), *installed.names}))
            raise UsageError(f"there is no policy {name!r}; the policies are: {valid}")
        found = installed[name].load()
    if not isinstance(found, Policy) or found.name != name:
        raise UsageError(f"the entry point {name!r} in {_GROUP} is not a Policy of that name")
    return found
