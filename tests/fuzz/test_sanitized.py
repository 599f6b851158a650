"""The fuzzers again, with the kernels that read from the device or the network built for ASan."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

from tests.tools import run

CHECKOUT = Path(__file__).resolve().parents[2]
# Without --full, only those that walk lengths that they were given.
DECODERS = {
    "records",
    "buffer",
    "pages",
    "pending",
    "parser",
    "plain",
    "ribbon",
    "fences",
    "quotients",
    "attributes",
}
FLAGS = (
    *("-shared", "-fPIC", f"-I{sysconfig.get_path('include')}", "-fsanitize=address"),
    "--param=asan-instrumentation-with-call-threshold=0",  # The same checks, sooner built.
)
OPTIONS = (
    "detect_leaks=0",
    "allocator_may_return_null=1",
    "detect_stack_use_after_return=1",  # Keeps red zones off the stack, which greenlet copies.
)


def test_no_decoder_touches_memory_that_is_not_its_own(tmp_path, full):
    for name in ("zcachefs", "tests"):
        shutil.copytree(
            CHECKOUT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for kernel in (CHECKOUT / "zcachefs").rglob("*.pyx"):
        if full or kernel.stem in DECODERS:
            place = kernel.relative_to(CHECKOUT)
            built = tmp_path / place.with_suffix(sysconfig.get_config_var("EXT_SUFFIX"))
            source = CHECKOUT / "build" / "cython" / place.with_suffix(".c")
            run("gcc", *FLAGS, source, "-o", built, "-luring")
    environment = os.environ | {
        # ASan looks for C++'s `throw`, which greenlet uses, only as it starts.
        "LD_PRELOAD": run("gcc", "-print-file-name=libasan.so").strip() + ":libstdc++.so.6",
        "ASAN_OPTIONS": ":".join(OPTIONS),
        "PYTHONMALLOC": "malloc",
        "FUZZ_EXAMPLES": "2000" if full else "150",
    }
    chosen = "" if full else "records or pages or quotient or memcached"
    pytest = "-m", "pytest", "-q", "-s", "--import-mode=importlib", "tests/fuzz/test_decoders.py"
    assert "passed" in run(sys.executable, *pytest, "-k", chosen, cwd=tmp_path, env=environment)
