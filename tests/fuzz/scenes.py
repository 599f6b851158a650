"""Caches with something of everything in them, and the use that a forged one is put to."""

import lzma
from contextlib import contextmanager
from dataclasses import replace

from tests.faulty import FaultyDevice, Flash
from tests.fixtures.make import HERE
from tests.model import Model
from tests.rig import DIRECTORY, FILE, VARIANTS, Rig, value_of
from zcachefs.cache import restart
from zcachefs.cache.engine import Engine
from zcachefs.cache.namespace import Namespace
from zcachefs.cache.settings import RunOptions
from zcachefs.cache.stats import statistics, zone_table
from zcachefs.errors import DamageError, FormatError
from zcachefs.policies.filter.model import Model as Weights
from zcachefs.policies.registry import find_policy
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import PAGE_BYTES, Geometry
from zcachefs.zstorage.superblock import FORMAT_VERSION, Superblock

SMALL = Geometry(28, 128 * KIB, 128 * KIB, max_open=4, max_active=6)
_RUN = RunOptions(MIB, seed=1, background=False)


class Scene:
    def __init__(self, image, superblock, now):
        self.image, self.superblock = bytes(image), superblock
        self.flash = Flash(superblock.geometry)
        self.salt = superblock.salt
        self._run = replace(_RUN, clock=lambda: now)
        self._was_sound = False
        self._reset()
        engine = self._engine()
        self.checkpoint_stamp = restart.restore(engine).cut_stamp
        self.regions = sorted(engine.storage.zmap.regions(), key=lambda region: region.id)
        engine.abandon("is known")

    def recover_and_use(self, is_sound, names=()):
        """Recovery may only refuse. After it, anything goes that is safe and comes to an end."""
        if is_sound and self._was_sound:  # All of a scene's seeds are the same cache.
            self._reset()
            return
        self._was_sound |= is_sound
        engine = self._engine()
        try:
            with _refusing(is_sound):
                recovery = restart.restore(engine)
                with forgiving(is_sound):
                    restart.resume(engine, recovery)
                    engine.start()
                    _use(Namespace(engine), is_sound, names)
        finally:
            engine.abandon("is fuzzed")
            self._reset()

    def _reset(self):
        memoryview(self.flash.data)[:] = self.image
        self.flash.unflushed.clear()

    def _engine(self):
        policy = find_policy(self.superblock.policy)
        return Engine(FaultyDevice(self.flash), self.superblock, policy, self._run)


def scenes_of(*policies):
    """Of each variant and each format, after a crash and after a stop."""
    made = [each for variant in VARIANTS if variant.policy in policies for each in _made(variant)]
    patterns = (f"{version}-{name}-*.xz" for version in range(FORMAT_VERSION) for name in policies)
    images = (path for pattern in patterns for path in sorted(HERE.glob(pattern)))
    return made + [_released(lzma.decompress(path.read_bytes())) for path in images]


@contextmanager
def _refusing(is_sound):
    """Forged bytes may empty a cache or keep it shut, but not by exhausting or breaking Python."""
    try:
        yield
    except (DamageError, FormatError) as error:
        if is_sound or isinstance(error.__cause__, SystemError | MemoryError | AssertionError):
            raise


@contextmanager
def forgiving(is_sound):
    """A `SystemError` is compiled code's own mistake."""
    try:
        yield
    except Exception as error:
        if is_sound or isinstance(error, SystemError):
            raise


def _read_file(cache, folder, name):
    cache.get(folder, name)
    if file := cache.open(folder, name):
        try:
            file.read(0, 100_000)
            file.xattrs()
        finally:
            file.release()


def _furnish(rig, tag):
    """A directory of each kind of file."""
    cache = rig.cache
    folder = cache.make_directory(cache.root, tag, DIRECTORY)
    other = cache.make_directory(cache.root, tag.upper(), DIRECTORY)
    cache.set_directory_xattr(folder, b"user.tag", tag)
    cache.exchange(cache.root, tag, cache.root, tag.upper())
    cache.remove_directory(other)
    cache.write_note(tag, b"a note")
    rig.set(b"expiring", b"soon", folder, ttl_seconds=1000)
    for name, size_bytes in (b"tiny", 9), (b"lent", 6000), (b"linked", 50), (b"chunked", 70_000):
        rig.write_file(name, value_of(name, size_bytes), folder)
    rig.engine.large.placement.write_all()
    for name in b"lent", b"linked":
        file = cache.open(folder, name)
        file.set_xattr(b"user.name", name)
        if name == b"linked":
            cache.link(file, folder, b"link")
        file.release()
    file = cache.create(folder, b"sparse", FILE)
    file.write(200_000, b"end")
    file.release()


def _made(variant):
    rig = Rig(variant, SMALL)
    model = Model(rig, 1)
    for step in [model.churn] * 70 + [model.step] * 60:
        step()
    _furnish(rig, b"before")
    if variant.policy == "filter":  # Fitting one takes seconds.
        rig.engine.stores[1]._classifier._models["*"] = Weights([1.0] * 9, -9.0)
    for step in [model.checkpoint] + [model.churn] * 6 + [model.step] * 30:
        step()
    _furnish(rig, b"after")
    rig.engine.large.placement.write_all()
    rig.cache.sync()
    yield Scene(rig.flash.data, rig.superblock, rig.now)
    rig.cache.close()
    yield Scene(rig.flash.data, rig.superblock, rig.now)


def _released(image):
    return Scene(image, Superblock.decode(image[:PAGE_BYTES], "image"), 1_800_000_000.0)


def _use(cache, is_sound, names):
    root, folders = cache.root, list(cache.engine.tree.by_id.values())
    with forgiving(is_sound):
        for name in names:
            _read_file(cache, root, name)
    for folder in folders:
        with forgiving(is_sound):
            for _, name, _ in cache.list_from(folder, 0, 10)[0][:10]:
                _read_file(cache, folder, name)
    with forgiving(is_sound):
        # Enough for the small store to write.
        for number in range(330 if cache.engine.policy.name == "filter" else 24):
            cache.set(root, b"key%d" % number, bytes(1950))
            cache.get(root, b"key%d" % (number // 2))
        cache.set(root, b"large", bytes(150_000))
        for name in names:
            cache.delete(root, name)
        cache.clear(folders[-1])
    with forgiving(is_sound):
        statistics(cache)
        zone_table(cache)
    cache.close()
