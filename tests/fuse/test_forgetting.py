"""A kernel that is short of memory forgets tens of thousands of files at once."""

import pyfuse3
import pytest
import trio
from pyfuse3 import ROOT_INODE, RequestContext

from tests.rig import REGION
from zcachefs.fuse import kernel
from zcachefs.fuse.operations import Operations

pytestmark = pytest.mark.parametrize("variant", [REGION], ids=str)
NAMES = [b"%d" % number for number in range(5000)]


@pytest.fixture
def operations(rig):
    for name in NAMES:
        rig.set(name, b"value")
    return Operations(rig.cache)


def test_other_requests_are_answered_meanwhile_and_their_lookups_count(operations):
    context, order = RequestContext(), []

    async def number_of(name):
        return (await operations.lookup(ROOT_INODE, name, context)).st_ino

    async def forget(numbers, has_begun):
        has_begun.set()
        await operations.forget([(number, 1) for number in numbers])
        order.append("forgotten")

    async def main():
        numbers, has_begun = [await number_of(name) for name in NAMES], trio.Event()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(forget, numbers[100:], has_begun)
            await has_begun.wait()
            await operations.forget([(number, 1) for number in numbers[:100]])
            await number_of(NAMES[-1])
            order.append("looked up")
        assert [inode.number for inode in operations._inodes] == numbers[-1:]

    trio.run(main)
    assert order == ["looked up", "forgotten"]


def test_a_long_listing_does_not_fill_the_room_that_this_makes(operations, monkeypatch):
    listed, cookies = [], [0]

    def reply(room, name, _, cookie):
        if fits := next(room, 0):
            listed.append(name)
            cookies.append(cookie)
        return fits

    async def read(handle):
        await operations.readdir(handle, cookies[-1], iter(range(1, 50)))

    async def main():
        handle = await operations.opendir(ROOT_INODE, RequestContext())
        while len(listed) < 1000:
            await read(handle)
        assert len(operations._inodes) >= 500
        await operations.forget([(inode.number, 1) for inode in operations._inodes])
        while len(listed) < len(NAMES) + 2:
            await read(handle)
        assert len(operations._inodes) == 0

    monkeypatch.setattr(kernel, "_MOST_INODES", 500)
    monkeypatch.setattr(pyfuse3, "readdir_reply", reply)
    trio.run(main)
    assert sorted(listed) == sorted([b".", b"..", *NAMES])
