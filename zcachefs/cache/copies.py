"""What a front keeps of its origin, be that a disk or a directory. The origin holds the truth.

A cache has copies of one origin at a time, in a directory that no front shows, and a note that says
whose they are.
"""

import json
import logging
import stat
from contextlib import suppress
from time import monotonic
from typing import Any

from zcachefs.cache.attributes import Attributes
from zcachefs.cache.namespace import Namespace
from zcachefs.errors import DeviceError, UsageError
from zcachefs.text.warnings import Warnings

log = logging.getLogger("zcachefs")

_FOLDER, _NOTE = b"/nbd", b"nbd origin"
"""As in format 1, which had no other kind of origin. The first is no file name."""
_NO_KEYS = b"no keys"
_REST_SECONDS = 1.0
"""For a device that has failed a write, since each attempt may take long."""


class Copies:
    def __init__(self, cache: Namespace) -> None:
        self.cache = cache
        known = cache.root.children.get(_FOLDER)
        attributes = Attributes.default(stat.S_IFDIR, 0)
        self.folder = known or cache.make_directory(cache.root, _FOLDER, attributes)
        self.capacity_bytes: int = cache.engine.storage.capacity_bytes
        self.indexed_bytes = cache.engine.keys.least_large_bytes
        """From this size up, `holds` knows of a value."""
        self._is_new = known is None
        self._hold = cache.hold_directory(self.folder)
        self._counters = cache.engine.counters
        self._rests_until = 0.0
        self._warnings = Warnings()

    def recall(self, identity: str) -> dict[str, Any] | None:
        """What was remembered. None if the copies are another origin's."""
        facts: dict[str, Any] = json.loads(self.cache.note(_NOTE) or b"{}")
        return facts if facts.pop("identity", None) == identity else None

    def remember(self, identity: str, **facts: object) -> None:
        """Durably, with every removal so far."""
        note = json.dumps({"identity": identity} | facts, separators=(",", ":"))
        self.cache.write_note(_NOTE, note.encode())

    def start_cold(self, origin: str) -> None:
        if not self._is_new:
            log.warning("%s is new, changed or to be discarded; its cache starts cold", origin)
            self.cache.clear(self.folder)

    @property
    def is_working(self) -> bool:
        return monotonic() >= self._rests_until

    @property
    def keeps_all(self) -> bool:
        """Whether what is fetched ahead of its use will be there for it."""
        return self.cache.engine.admission is None and self.is_working

    def keep(self, name: bytes, value: bytes, meta: bytes = b"") -> bool:
        """False if the device fails, which is only slower. An older copy may then be left."""
        if not self.is_working:
            return False
        try:
            self.cache.set(self.folder, name, value, 0, meta)
        except DeviceError as error:
            self._rests_until = monotonic() + _REST_SECONDS
            self.report(error)
            return False
        return True

    def holds(self, name: bytes) -> bool:
        """Reads nothing."""
        engine, space = self.cache.engine, self.folder.space
        return engine.large.index.holds(space, engine.hasher.hash(space, name))

    def report(self, error: DeviceError) -> None:
        self._warnings.warn("device", f"{error}; requests pass through to the origin")

    def count_cached(self, size_bytes: int, hits: int = 0) -> None:
        self._counters.bytes_from_cache += size_bytes
        self._counters.hits += hits

    def count_fetched(self, size_bytes: int, misses: int = 0) -> None:
        self._counters.bytes_from_origin += size_bytes
        self._counters.misses += misses


def refuse_keys(cache: Namespace) -> None:
    """Looking for them may take a pass over the device, so the answer is kept."""
    if cache.note(_NO_KEYS):
        return
    if cache.root.children.keys() - {_FOLDER} or cache.pruning.has_keys(cache.root):
        raise UsageError(
            f"{cache.engine.storage.device.path} holds keys of its own, which the origin would "
            "hide; use another cache, or empty it with `zcachefs format --force`"
        )
    with suppress(DeviceError):
        cache.write_note(_NO_KEYS, b"1")


def allow_keys(cache: Namespace) -> None:
    if cache.note(_NO_KEYS):
        with suppress(DeviceError):  # It stays in the journal, for the next barrier.
            cache.write_note(_NO_KEYS, b"")
