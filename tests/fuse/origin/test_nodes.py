"""Memory does not grow with the tree, whatever the kernel keeps."""

import os
import stat

import pytest

from tests.fuse.origin.test_model import FORGETFUL
from tests.fuse.origin.trees import survey
from tests.running import patched
from zcachefs.fuse.origin import nodes
from zcachefs.fuse.origin.pages import Page, paginate, position_of
from zcachefs.fuse.origin.status import Status


def status(kind):
    return Status(kind | 0o755, 0, 0, 1, 0, 0, 0, 0, 0, 0, 7)


def test_files_are_dropped_and_directories_come_back(monkeypatch):
    monkeypatch.setattr(nodes, "_MOST_NODES", 50)
    table, ids = nodes.Nodes(status(stat.S_IFDIR)), []
    for number in range(500):
        line = [table.root]
        for name, kind in ((b"%d" % number, stat.S_IFDIR), (b"d", stat.S_IFDIR), (b"f", 0o100000)):
            line.append(table.enter(line[-1], name, b"key", status(kind)))
            line[-1].body = b"token" + name
        ids.append([node.id for node in line[2:]])
    assert len(table._by_id) <= 60
    directory, file = ids[3]
    assert (table[directory].place(), table[directory].body) == ((b"3", b"d"), b"tokend")
    assert table.named(table.named(table.root, b"4"), b"d").id == ids[4][0]
    with pytest.raises(OSError, match="Stale"):
        table[file]


def test_a_working_directory_outlasts_a_walk_of_many_others(stage, open_fd):
    for number in range(200):
        stage.put(f"{number}/deep/file", b"%d" % number)
    mount = stage.mount(revalidate="never", command=patched(FORGETFUL))
    inside = open_fd(mount.path / "7" / "deep", os.O_PATH)
    for _ in range(2):
        assert survey(mount.path) == survey(stage.backing)
    (mount.path / "7").rename(mount.path / "moved")
    survey(mount.path)
    os.rename("file", "renamed", src_dir_fd=inside, dst_dir_fd=inside)
    assert (mount.path / "moved" / "deep" / "renamed").read_bytes() == b"7"


def test_a_listing_goes_on_after_deletions(stage):
    for number in range(1200):
        stage.put(f"folder/{number}")
    mount, seen = stage.mount(revalidate="never"), []
    os.listdir(mount.path / "folder")
    with os.scandir(mount.path / "folder") as entries:
        for entry in entries:
            seen.append(int(entry.name))
            if len(seen) % 20 == 0:
                os.unlink(entry.path)
    assert sorted(seen) == list(range(1200))


@pytest.mark.parametrize("count", [0, 1, 512, 513, 3000])
def test_pages_hold_each_name_where_its_position_says(count):
    names = {b"\xff name %d" % number for number in range(count)}
    packed, found = paginate((name, stat.S_IFREG, 9) for name in names), []
    for start, data in zip(packed.starts, packed.pages, strict=True):
        page = Page(data + bytes(50))
        assert list(page.positions) == [position_of(name) for name in page.names()]
        assert all(position_of(name) < start for name in found[-1:])
        assert all(start <= position for position in page.positions)
        found += page.names()
    assert sorted(found) == sorted(names)
