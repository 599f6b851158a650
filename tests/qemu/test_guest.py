import platform
import shutil

import pytest

from tests.qemu import machine
from tests.tools import need


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the guest runs the host's programs")
@pytest.mark.timeout(900)
def test_the_suite_passes_on_emulated_zoned_drives():
    for tool in machine.TOOLS:
        need(shutil.which(tool), tool)
    console = machine.run(["-q"], timeout_seconds=800)
    assert machine.PASSED in console, console
