"""What is kept of an origin: a directory's records, listings and pieces, and either kind's note."""

import os
from contextlib import closing, suppress
from types import SimpleNamespace
from unittest.mock import patch

import pyfuse3
import trio

from tests.fuse.origin.trees import outlast_the_grain
from tests.fuzz.scenes import SMALL
from tests.fuzz.targets import chosen
from tests.rig import Rig
from zcachefs.cache.copies import Copies
from zcachefs.errors import FormatError
from zcachefs.fuse.origin.operations import OriginOperations
from zcachefs.fuse.origin.settings import Settings
from zcachefs.fuse.origin.tree import Tree
from zcachefs.nbd.export import Export
from zcachefs.nbd.local import LocalOrigin

_FILES = {"small": b"contents", "large": bytes(100_000), "folder/inner": b""}
_NAMES = b"small", b"large", b"folder", b"symlink", b"absent"
_CALLER = SimpleNamespace(pid=0, uid=os.geteuid(), gid=os.getegid(), umask=0)
_NOTE = b"nbd origin"
_HEAD_BYTES = 300
"""An input stands in for so much of a value."""


class Origin:
    choice_bytes = 1

    def __init__(self, scratch):
        (scratch / "tree" / "folder").mkdir(parents=True)
        for name, contents in _FILES.items():
            (scratch / "tree" / name).write_bytes(contents)
        (scratch / "tree" / "symlink").symlink_to("small")
        with suppress(OSError):
            os.setxattr(scratch / "tree" / "small", "user.name", b"value")
        (scratch / "disk").write_bytes(bytes(50_000))
        outlast_the_grain()
        self._tree, self._disk = Tree(str(scratch / "tree")), str(scratch / "disk")
        self._cache = cache = Rig(geometry=SMALL).cache
        self._export()
        disk_note = cache.note(_NOTE).replace(b'"dirty":[]', b'"dirty":[0]')
        self._mount(is_sound=True)
        self._note, self._folder = cache.note(_NOTE), Copies(cache).folder
        names = [name for name, _ in cache.keys_from(self._folder, 0, 100)[0]]
        kept = (cache.get(self._folder, name) for name in names)
        self._records = sorted(kept, key=lambda record: record.version)
        self._parts = [disk_note, self._note, *(record.value for record in self._records)]
        self.seeds = [bytes([at]) + part[:_HEAD_BYTES] for at, part in enumerate(self._parts)]

    def __call__(self, data):
        at, new = chosen(range(len(self._parts)), data)
        cache, parts = self._cache, self._parts[:]
        parts[at] = new + parts[at][_HEAD_BYTES:]
        cache.clear(self._folder)
        cache.write_note(_NOTE, parts[min(at, 1)])
        with suppress(*[FormatError] if parts[:2] != self._parts[:2] else ()):
            if at == 0:
                self._export()
                return
            for record, value in zip(self._records, parts[2:], strict=True):
                cache.set(self._folder, record.name, value, 0, record.meta)
            self._mount(is_sound=parts == self._parts)

    def _export(self):
        with closing(LocalOrigin(self._disk, "", read_only=True)) as origin:
            Export(self._cache, origin).close()

    def _mount(self, is_sound):
        """Its handlers, with no kernel."""
        replies = dict.fromkeys(("invalidate_inode", "notify_store", "readdir_reply"), _accept)
        with patch.multiple(pyfuse3, **replies):
            trio.run(self._attend, is_sound)

    async def _attend(self, is_sound):
        mount = OriginOperations(self._cache, self._tree, Settings(float("inf"), read_only=True))
        async with trio.open_nursery() as nursery:
            await nursery.start(mount.attend)
            for name in (*_NAMES, None):
                with suppress(*() if is_sound else [pyfuse3.FUSEError]):
                    await _visit(mount, name)
            await mount.wind_down()
            nursery.cancel_scope.cancel()


def _accept(*arguments, **options):
    return True


async def _visit(mount, name):
    inode = (await mount.lookup(1, name, _CALLER)).st_ino if name else 1
    if name in (b"small", b"large"):
        await mount.listxattr(inode, _CALLER)
        handle = (await mount.open(inode, os.O_RDONLY, _CALLER)).fh
        try:
            await mount.read(handle, 0, 1 << 17)
        finally:
            await mount.release(handle)
    elif name == b"symlink":
        await mount.readlink(inode, _CALLER)
    elif inode:
        handle = await mount.opendir(inode, _CALLER)
        await mount.readdir(handle, 0, None)
        await mount.releasedir(handle)
        await mount.lookup(inode, b"inner", _CALLER)
