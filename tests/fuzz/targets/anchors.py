"""The superblock and the frames of the metadata log, a page at a time, in an image file."""

import os
from contextlib import closing, suppress

from tests.fuzz.targets import chosen
from tests.rig import VARIANTS
from zcachefs.cache.check import check_cache
from zcachefs.cache.opening import inspect_cache, open_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.errors import DamageError, FormatError, UsageError
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage import attach
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.frames import Kind
from zcachefs.zstorage.metalog import find_log
from zcachefs.zstorage.superblock import MAGIC, Superblock, metadata_crc

_FRAME_HEAD_BYTES = 32


class Anchors:
    choice_bytes = 1

    def __init__(self, scratch):
        self._pages, self.seeds = [], []
        for number, variant in enumerate(VARIANTS):
            path = str(scratch / f"{number}.img")
            _make(path, variant, barriers=0 if number else 20)
            device, superblock = attach.attach(path, read_only=True)
            with closing(device):
                places = find_log(device, superblock).places
            assert number or Kind.LINK in (kind for kind, _, _ in places)
            # The first frame of each kind, and its second page.
            frames = {kind: zone * 128 * KIB + offset for kind, zone, offset in reversed(places)}
            pages = [] if number else [at + to for at in frames.values() for to in (0, PAGE_BYTES)]
            for position in 0, *pages:
                self._add(path, position, superblock.salt)

    def __call__(self, data):
        (path, position, page, salt), new = chosen(self._pages, data)
        forged = _frame_page(page, new, salt) if position else _superblock(new)
        with suppress(DamageError, FormatError):
            found = Superblock.decode(forged, path)
            assert len(new) > 1000 or Superblock.decode(found.encode(), path) == found
        with open(path, "r+b") as file:
            os.pwrite(file.fileno(), forged, position)
            try:
                with suppress(*() if forged == page else [FormatError, UsageError]):
                    check_cache(path, lambda *_: None)
                    inspect_cache(path).close()
            finally:
                os.pwrite(file.fileno(), page, position)

    def _add(self, path, position, salt):
        with open(path, "rb") as file:
            page = os.pread(file.fileno(), PAGE_BYTES, position)
        seed = page[4:_FRAME_HEAD_BYTES] if position else page[8:12] + page[16:-4]
        self.seeds.append(bytes([len(self._pages)]) + (seed if position else seed.rstrip(b"\0")))
        self._pages.append((path, position, page, salt))


def _make(path, variant, barriers):
    wanted = FormatOptions(16 * MIB, 128 * KIB, None, *variant)
    cache = open_cache(path, wanted, RunOptions(MIB, background=False, seed=1))
    cache.set(cache.root, b"key", b"value")
    for number in range(barriers):
        cache.write_note(b"note", bytes(number))
    if barriers:
        cache.engine.abandon("crashed")
    cache.close()


def _superblock(new):
    """From a version and the JSON."""
    version, body = new[:4].ljust(4, b"\0"), new[4:]
    page = (MAGIC + version + len(body).to_bytes(4, "little") + body).ljust(PAGE_BYTES, b"\0")
    page = page[: PAGE_BYTES - 4]
    return page + metadata_crc(page, 0).to_bytes(4, "little")


def _frame_page(page, new, salt):
    rest = (new + page[4 + len(new) :])[: PAGE_BYTES - 4]
    return metadata_crc(rest, salt).to_bytes(4, "little") + rest
