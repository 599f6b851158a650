"""The quick share of the fuzzing. `tests/fuzz/run` is the long one."""

import re
import resource
import sys
from pathlib import Path

import pytest

from tests.fuzz import sanitizing
from tests.fuzz.seeded import fuzz
from tests.fuzz.targets import TARGETS
from tests.tools import run
from zcachefs.text.units import GIB, KIB

COUNTS = dict.fromkeys(TARGETS, 60) | {"kernels": 4000, "traces": 600, "settings": 600}
# Those that walk lengths that they were given.
KERNELS = "records buffer pages pending parser plain ribbon fences quotients attributes"


@pytest.fixture
def little_memory():
    """So that a huge allocation is a `MemoryError`."""
    limits = resource.getrlimit(resource.RLIMIT_DATA)
    held_bytes = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * KIB
    resource.setrlimit(resource.RLIMIT_DATA, (held_bytes + GIB, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_DATA, limits)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("name", TARGETS)
def test_a_target_takes_mutated_input(name, tmp_path, full):
    fuzz(name, COUNTS[name] * (20 if full else 1), tmp_path)


def test_no_kernel_touches_memory_that_is_not_its_own(tmp_path):
    kernels = [
        each
        for each in sanitizing.compiled_modules()
        if each.name in KERNELS.split() and (sanitizing.CHECKOUT / f"{each}.pyx").exists()
    ]
    sanitizing.copy_checkout(tmp_path)
    sooner_built = "--param=asan-instrumentation-with-call-threshold=0"
    sanitizing.rebuild(tmp_path, kernels, ("gcc", sooner_built))
    environment = sanitizing.environment(
        run("gcc", "-print-file-name=libasan.so").strip(), tmp_path
    )
    seeded = sys.executable, "-m", "tests.fuzz.seeded", tmp_path
    run(*seeded, "kernels=4000", "memcached=100", cwd=tmp_path, env=environment)
