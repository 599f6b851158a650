"""What an image holds of the file system under it, and how much it may hold since that filled.

The limit falls only when a write finds no room, and rises only when the file system says that it
has some. So a file system that is slow to show what was given back cannot talk the cache down.
"""

import logging

from zcachefs.text.units import MIB, format_size
from zcachefs.zstorage.device import Device

log = logging.getLogger("zcachefs")

_CLAIM_STEP_BYTES = 2 * MIB


class Space:
    def __init__(self, device: Device) -> None:
        self._device = device
        self._held = [0] * len(device.zones)
        self._doubted_bytes = 0
        """Free according to the file system, yet refused: there may be a quota."""
        self.held_bytes = 0
        self.limit_bytes: int | None = None
        """None unless the file system has filled."""

    def held_in(self, zone: int) -> int:
        return self._held[zone]

    def hold(self, zone: int, size_bytes: int) -> None:
        """The zone's first bytes have blocks."""
        self._set(zone, max(self._held[zone], size_bytes))

    def let_go(self, zone: int, kept_bytes: int) -> None:
        """The zone was reset, and has blocks for no more than its first bytes."""
        self._set(zone, min(self._held[zone], kept_bytes if self._device.is_sparse else 0))

    def claim(self, zone: int, size_bytes: int) -> None:
        """Get blocks for the zone's first bytes. Raises `DiskFullError`."""
        while (start := self._held[zone]) < size_bytes:
            length = min(size_bytes - start, _CLAIM_STEP_BYTES)
            self._device.reserve(zone, start, length)
            self._set(zone, start + length)

    def ran_out(self) -> None:
        """A write found no room, so what is held now is the limit."""
        was_limited, self.limit_bytes = self.limit_bytes is not None, self.held_bytes
        self._doubted_bytes = self._free_bytes()
        if not was_limited:
            self.warn_if_limited()

    def limit_to_held(self) -> None:
        self.limit_bytes = self.held_bytes

    def warn_if_limited(self) -> None:
        if self.limit_bytes is not None:
            log.warning(
                "the file system under %s is full; carrying on as a cache of %s, which grows "
                "again when there is room",
                *(self._device.path, format_size(self.limit_bytes)),
            )

    def doubt_less(self, size_bytes: int) -> None:
        """Believe in so much more of the free space, so that a raised quota is noticed."""
        self._doubted_bytes = max(self._doubted_bytes - size_bytes, 0)

    def measure(self) -> None:
        """Raise the limit by what the file system has free, or lift it altogether."""
        if self.limit_bytes is None:
            return
        reach = self.held_bytes + self._free_bytes() - self._doubted_bytes
        self.limit_bytes = max(self.limit_bytes, reach)
        if self.limit_bytes >= self._device.geometry.capacity_bytes:
            self.limit_bytes = None
            log.info("there is room for all of %s again", self._device.path)

    def _free_bytes(self) -> int:
        free_bytes = self._device.free_bytes()
        if free_bytes is None:
            return self._device.geometry.capacity_bytes - self.held_bytes
        return free_bytes

    def _set(self, zone: int, size_bytes: int) -> None:
        self.held_bytes += size_bytes - self._held[zone]
        self._held[zone] = size_bytes
