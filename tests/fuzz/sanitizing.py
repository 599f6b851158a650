"""A copy of the checkout whose compiled modules are built for AddressSanitizer."""

import os
import shutil
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.tools import run

CHECKOUT = Path(__file__).resolve().parents[2]
_SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
_FLAGS = (
    *("-shared", "-fPIC", "-fwrapv", f"-I{sysconfig.get_path('include')}", "-fsanitize=address"),
    "-DCYTHON_USE_FREELISTS=0",  # They would hide the use of a freed object.
)
_OPTIONS = (
    "detect_leaks=0",
    *("allocator_may_return_null=1", "max_allocation_size_mb=256"),  # More is a `MemoryError`.
    "detect_stack_use_after_return=1",  # Keeps red zones off the stack, which greenlet copies.
)


def compiled_modules():
    """Their paths from the checkout, with no suffix."""
    found = (CHECKOUT / "zcachefs").rglob(f"*{_SUFFIX}")
    return sorted(Path(str(each.relative_to(CHECKOUT)).removesuffix(_SUFFIX)) for each in found)


def copy_checkout(copy):
    for name in ("zcachefs", "tests"):
        shutil.rmtree(copy / name, ignore_errors=True)
        shutil.copytree(CHECKOUT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))


def rebuild(copy, modules, compiler, jobs=1):
    """From the C that `scripts/setup` made. What is built is kept for the next time."""

    def build(module):
        source = CHECKOUT / "build" / "cython" / f"{module}.c"
        built = copy / "built" / f"{module}.so"
        if not built.exists() or built.stat().st_mtime < source.stat().st_mtime:
            built.parent.mkdir(parents=True, exist_ok=True)
            run(*compiler, *_FLAGS, source, "-o", built, "-luring")
        shutil.copy(built, copy / f"{module}{_SUFFIX}")

    with ThreadPoolExecutor(jobs) as threads:
        list(threads.map(build, modules))


def environment(runtime, scratch):
    """For a Python that runs in the copy, with that library of ASan's."""
    return os.environ | {
        # ASan looks for C++'s `throw`, which greenlet uses, only as it starts.
        "LD_PRELOAD": f"{runtime}:libstdc++.so.6",
        "ASAN_OPTIONS": ":".join(_OPTIONS),
        "PYTHONMALLOC": "malloc",
        **dict.fromkeys(("XDG_RUNTIME_DIR", "XDG_STATE_HOME"), str(scratch)),
    }
