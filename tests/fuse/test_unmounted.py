"""libfuse logs a line for each notice that the kernel refuses, as it does all once unmounted."""

import errno
import threading
from types import SimpleNamespace

import pyfuse3
import pytest
import trio
from pyfuse3 import ROOT_INODE, RequestContext

from tests.rig import REGION
from zcachefs.fuse.operations import Operations
from zcachefs.fuse.withdrawals import Withdrawals

pytestmark = pytest.mark.parametrize(("code", "count"), [(errno.EINVAL, 1), (errno.ENOENT, 50)])
NAMES = [b"%d" % number for number in range(50)]


@pytest.fixture
def notices(monkeypatch, code):
    def refuse(*notice, **_):
        refused.append(notice)
        raise OSError(code, "refused")

    refused = []
    monkeypatch.setattr(pyfuse3, "invalidate_inode", refuse)
    monkeypatch.setattr(pyfuse3, "invalidate_entry", refuse)
    return refused


@pytest.mark.parametrize("variant", [REGION], ids=str)
def test_an_eviction_s_notices_end_with_the_mount(rig, notices, count):
    async def main():
        operations.kernel.start()
        try:
            for name in NAMES:
                await operations.lookup(ROOT_INODE, name, RequestContext())
            for listener in rig.cache.eviction_listeners:
                listener()
        finally:
            operations.kernel.stop()

    for name in NAMES:
        rig.set(name, b"value")
    operations = Operations(rig.cache)
    trio.run(main)
    assert len(notices) == count


def test_so_do_those_of_surplus_names(notices, count):
    async def main():
        withdrawals.start()
        is_idle.wait()
        withdrawals.stop()

    withdrawals, is_idle = Withdrawals(), threading.Event()
    withdrawals.add_surplus([(ROOT_INODE, name) for name in NAMES])
    withdrawals._bell = SimpleNamespace(wait=is_idle.set, ring=lambda: None)
    trio.run(main)
    assert len(notices) == count
