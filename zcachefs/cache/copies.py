"""What a front keeps of its origin, be that a disk or a directory. The origin holds the truth.

A cache has copies of one origin at a time, in a directory that no front shows, and a note that says
whose they are. If the device does not take that note, a flag file on another disk says so: the
origin goes on changing, and the device may come back after a reboot as it was before.
Another user or machine would not find that file, so `flag_home` names the place where it would be.
"""

import json
import logging
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import TypeVar

from zcachefs.cache.attributes import Attributes
from zcachefs.cache.namespace import Namespace
from zcachefs.errors import DeviceError, UsageError
from zcachefs.policies.records import ORDER_SHIFT, ORDERED
from zcachefs.syscalls.state import create_durably, state_home
from zcachefs.text.warnings import Warnings
from zcachefs.zstorage.checkpoint import recovering
from zcachefs.zstorage.zones import Group

log = logging.getLogger("zcachefs")

Facts = TypeVar("Facts")

_FOLDER, _NOTE = b"/nbd", b"nbd origin"
"""As in format 1, which had no other kind of origin. The first is no file name."""
_HOME_ID = "zcachefs-home-id"
_NO_KEYS = b"no keys"
_REST_SECONDS = 1.0
"""For a device that has failed a write, since each attempt may take long."""
_UNFLAGGED = (
    "neither the cache nor %s (%s) can note changes to the origin; if the machine restarts before "
    "the cache's device works again, start once with --discard-cached"
)
_SPARE_ZONES = 3
"""Above the high watermark: the collector's lead, and what the buffers hold."""
_RECOUNT_SHARE = 0.01
"""Of the time, at most, goes to looking for dead zones."""

MOST_NUMBERED = 1 << 64 - ORDER_SHIFT


class Copies:
    def __init__(self, cache: Namespace, *, numbered: bool = False) -> None:
        """If they are `numbered`, their names are little-endian numbers below `MOST_NUMBERED`."""
        self.cache = cache
        self._is_numbered = numbered
        known = cache.root.children.get(_FOLDER)
        attributes = Attributes.default(stat.S_IFDIR, 0)
        self.folder = known or cache.make_directory(cache.root, _FOLDER, attributes)
        self.capacity_bytes: int = cache.engine.storage.capacity_bytes
        self.indexed_bytes = cache.engine.keys.least_large_bytes
        """From this size up, `holds` knows of a value."""
        self._is_new = known is None
        self._hold = cache.hold_directory(self.folder)
        """Never read: while this refers to it, the directory is not evicted."""
        self._counters = cache.engine.counters
        self._rests_until = 0.0
        self._warnings = Warnings()
        self._flag = state_home() / f"zcachefs-stale-{cache.engine.storage.superblock.cache_id:x}"
        self._is_flagged = os.path.exists(self._flag)
        self._recount_at = 0.0
        self._free_bytes = 0

    def recall(self, identity: str, read: Callable[..., Facts]) -> Facts | None:
        """What `read` makes of what was remembered, which it takes by name.

        None if the copies are another origin's, or may be stale.
        """
        with recovering(self.cache.engine.storage.device.path):
            facts = json.loads(self.cache.note(_NOTE) or b"{}")
            if facts.pop("identity", None) == identity and not (self._is_flagged or self._is_new):
                return read(**facts)
        return None

    def remember(self, identity: str, **facts: object) -> None:
        """Durably, with every removal so far."""
        note = json.dumps({"identity": identity} | facts, separators=(",", ":"))
        with self._or_flag():
            self.cache.write_note(_NOTE, note.encode())
        if self._is_flagged:
            self._is_flagged = False
            with suppress(OSError):
                self._flag.unlink()

    def flag_home(self) -> str:
        """Return a random name of the flag's directory, which is kept in it.

        Where it cannot be kept, every call gives another, since a flag could not be kept either.
        """
        path, name = self._flag.with_name(_HOME_ID), os.urandom(8).hex()
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                path.symlink_to(name)  # Unlike a file, a link appears whole.
            return os.readlink(path)
        return name

    def start_cold(self, origin: str) -> None:
        if not self._is_new:
            log.warning("%s is new, changed or to be discarded; its cache starts cold", origin)
        if self._is_numbered or not self._is_new:
            self.clear()

    def clear(self) -> None:
        with self._or_flag():
            self.cache.clear(self.folder, ordered=self._is_numbered)

    @property
    def is_ordered(self) -> bool:
        """Format 1 did not keep numbered ones in order, and they stay so until they are cleared."""
        return bool(self.folder.space & ORDERED)

    def numbers_in(self, first: int, stop: int, most: int) -> list[int]:
        """The lowest that may have copies, as any may unless it `is_ordered`. Reads nothing."""
        space = self.folder.space
        if first >= stop or not space & ORDERED:
            return list(range(first, min(stop, first + most)))
        start, last = first << ORDER_SHIFT, (stop << ORDER_SHIFT) - 1
        hashes = self.cache.engine.large.index.hashes(space, start, most, last)
        return hashes and [key_hash >> ORDER_SHIFT for key_hash in hashes]

    def claim_free_space(self, size_bytes: int) -> bool:
        """Whether so much can be kept with nothing evicted for it."""
        engine = self.cache.engine
        zones = engine.storage.zones
        spare_zones = zones.vacant - engine.scheduler.watermarks().high - _SPARE_ZONES
        if spare_zones * zones.capacity >= size_bytes:
            return True
        if (started := monotonic()) >= self._recount_at:
            spare_zones += sum(map(self._is_dead, zones.of(Group.READ)))
            self._free_bytes = spare_zones * zones.capacity
            self._recount_at = started + max((monotonic() - started) / _RECOUNT_SHARE, 1)
        self._free_bytes -= size_bytes
        return self._free_bytes >= 0

    @property
    def is_working(self) -> bool:
        return monotonic() >= self._rests_until

    @property
    def keeps_all(self) -> bool:
        """Whether what is fetched ahead of its use will be there for it."""
        return self.cache.engine.admission is None and self.is_working

    def keep(self, name: bytes, value: bytes, meta: bytes = b"") -> bool:
        """False if the device fails, which is only slower. An older copy may then be left."""
        if self._rests_until and not self.is_working:
            return False
        try:
            self.cache.set(self.folder, name, value, 0, meta)
        except DeviceError as error:
            self._rests_until = monotonic() + _REST_SECONDS
            self.report(error)
            return False
        return True

    def inspect(self, name: bytes) -> bytes | None:
        """Return a copy of at most one chunk, without counting that as a use of it."""
        engine, space = self.cache.engine, self.folder.space
        record = engine.keys.get(space, engine.hasher.hash(space, name), name, False)
        return None if record is None else record.value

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

    def count_unkept(self, size_bytes: int) -> None:
        """Clients wrote them, so write amplification is reckoned against them too."""
        self._counters.user_bytes_written += size_bytes

    def _is_dead(self, zone: int) -> bool:
        engine = self.cache.engine
        with engine.lock:
            regions = engine.storage.zmap.in_zone(zone)
            return not any(engine.stores[each.owner].occupancy(each)[0] for each in regions)

    @contextmanager
    def _or_flag(self) -> Iterator[None]:
        try:
            yield
        except DeviceError as error:
            self.report(error)
            try:
                if not self._is_flagged:
                    create_durably(self._flag)
                self._is_flagged = True
            except OSError as second:
                with suppress(OSError):  # A full disk allows this, and it makes the home unknown.
                    self._flag.with_name(_HOME_ID).unlink()
                self._warnings.warn("flag", _UNFLAGGED % (self._flag, second.strerror))
            raise


def refuse_keys(cache: Namespace) -> None:
    """Raise if it has any. Looking may take a pass over the device, so the answer is kept."""
    if cache.note(_NO_KEYS):
        return
    if cache.root.children.keys() - {_FOLDER} or cache.pruning.has_keys(cache.root):
        raise UsageError(
            f"{cache.engine.storage.device.path} holds keys of its own, which the origin would "
            "hide; use another cache, or mount it without --origin and remove them"
        )
    with suppress(DeviceError):
        cache.write_note(_NO_KEYS, b"1")


def allow_keys(cache: Namespace) -> None:
    """Keys may be written from now on, so the answer that `refuse_keys` kept no longer holds."""
    if cache.note(_NO_KEYS):
        with suppress(DeviceError):  # It stays in the journal, for the next barrier.
            cache.write_note(_NO_KEYS, b"")
