"""Images and loop devices for tests of the back ends."""

import os
from contextlib import contextmanager

from tests.tools import need, run
from zcachefs.zstorage import attach
from zcachefs.zstorage.device import Condition
from zcachefs.zstorage.superblock import Superblock


def sparse_file(path, size_bytes):
    path.touch()
    os.truncate(path, size_bytes)
    return str(path)


@contextmanager
def loop_device(image, *options):
    need(os.access("/dev/loop-control", os.W_OK), "the right to make loop devices")
    path = run("losetup", "--find", "--show", *options, image).strip()
    try:
        yield path
    finally:
        run("losetup", "--detach", path)


def claim(path, size=None, zone_size=None, zone_capacity=None, force=False, **options):
    options.setdefault("vet", lambda geometry: None)
    return attach.claim(str(path), size, zone_size, zone_capacity, force=force, **options)


def stamp(path, *geometry, **options):
    """The least that `attach` takes for a cache: a superblock in each anchor zone."""
    with claim(path, *geometry, **options) as device:
        usable = [n for n, z in enumerate(device.zones) if z.condition is not Condition.UNUSABLE]
        superblock = Superblock(7, 8, device.geometry, tuple(usable[:2]), "region", {})
        for anchor in superblock.anchors:
            device.reset(anchor)
            device.write(anchor, 0, superblock.encode())
            device.finish(anchor)
    device.close()
    return superblock
