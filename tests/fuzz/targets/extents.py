"""What lies in the data zones: an extent's header, or a record or a page in that extent."""

import struct
from contextlib import suppress
from typing import NamedTuple

from crc32c import crc32c

from tests.fuzz.scenes import scenes_of
from tests.fuzz.targets import chosen, record_checksum
from zcachefs.errors import DamageError
from zcachefs.policies import records
from zcachefs.policies.records import CHUNKED, Hasher
from zcachefs.policies.region.buffer import decode_extent
from zcachefs.policies.small.pages import decode_page
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.extents import HEADER_BYTES, Extent, payload_crc

_MOST_CHUNKS = 1 << 16
"""A manifest is believed, and one that names 2**32 chunks takes 32 GiB to read."""


class _Spot(NamedTuple):
    start: int
    """Of its extent, in the image."""
    extent: Extent
    offset: int
    """In the extent: that of the checksum, which the input follows."""
    seed_bytes: int
    names: list[bytes]
    """Those that lead to it."""


class _Extents:
    choice_bytes = 2

    def __init__(self, scenes):
        self._scenes = [(scene, list(dict(self._spots(scene)).values())) for scene in scenes]
        self.seeds = [
            bytes([number, place]) + scene.image[each.start + each.offset + 4 :][: each.seed_bytes]
            for number, (scene, spots) in enumerate(self._scenes)
            for place, each in enumerate(spots)
        ]

    def __call__(self, data):
        (scene, spots), data = chosen(self._scenes, data)
        spot, new = chosen(spots, data)
        place = slice(spot.start, spot.start + spot.extent.size_bytes)
        forged, salt = bytearray(scene.image[place]), scene.salt
        forged[spot.offset + 4 : spot.offset + 4 + len(new)] = new
        del forged[spot.extent.size_bytes :]
        if spot.offset:
            if not self._seal(forged, spot, salt):
                return
            forged[4:8] = payload_crc(forged, spot.extent.used_bytes).to_bytes(4, "little")
        forged[:4] = crc32c(forged[4:HEADER_BYTES], salt).to_bytes(4, "little")
        scene.flash.data[place] = forged
        scene.recover_and_use(forged == scene.image[place], spot.names)

    def _spots(self, scene):
        """Each after what it is an example of."""
        for region in scene.regions:
            start = region.zone * scene.flash.geometry.zone_size + region.offset
            end = start + region.length
            while region.owner == self.owner and start < end:
                extent = Extent.decode(scene.image[start : start + HEADER_BYTES], scene.salt)
                data = scene.image[start : start + extent.size_bytes]
                is_fresh = extent.stamp > scene.checkpoint_stamp
                yield (is_fresh, extent.offset == 0), _Spot(start, extent, 0, 38, [])
                for kind, *facts in self._contents(data, extent, scene.salt):
                    yield (is_fresh, *kind), _Spot(start, extent, *facts)
                start += extent.size_bytes


class Regions(_Extents):
    """Records of the region store: values, manifests, chunks, inodes and links."""

    owner = 0

    def __init__(self, scratch):
        super().__init__(scenes_of("region"))

    def _contents(self, data, extent, salt):
        where = salt, extent.region, extent.offset
        for each, offset, size in decode_extent(data, extent.used_bytes, *where, Hasher(0)):
            kind = each.flags, min(each.space, 2), len(each.meta), min(len(each.value), 60)
            kind += (each.expires_ms > 0,)
            yield kind, offset - extent.offset, min(size - 4, 100), [each.name]

    def _seal(self, forged, spot, salt):
        with suppress(DamageError):
            record, end = records.decode(bytes(forged), spot.offset + 4)
            at, place = spot.offset, (spot.extent.region, spot.extent.offset + spot.offset)
            forged[at : at + 4] = record_checksum(forged[at + 4 : end], salt, *place)
            return _is_modest(record)
        return True


class Pages(_Extents):
    """Pages of the small stores: of runs, sets, logs, segments and index groups."""

    owner = 1

    def __init__(self, scratch):
        super().__init__(scenes_of("setgroup", "hierarchical", "filter"))

    def _contents(self, data, extent, salt):
        for at in range(0, len(data), PAGE_BYTES):
            page = decode_page(data, at, salt)
            names = [each.name for each in page.records(Hasher(0))[:3]]
            kind = page.kind, extent.lane, page.number == 0, at == 0, bool(names)
            yield kind, at + HEADER_BYTES, 80, names

    def _seal(self, forged, spot, salt):
        [used_bytes] = struct.unpack_from("<H", forged, spot.offset + 4)
        covered = forged[spot.offset + 4 : spot.offset + 26 + used_bytes]
        struct.pack_into("<I", forged, spot.offset, crc32c(covered, salt))
        page = decode_page(bytes(forged), spot.offset - HEADER_BYTES, salt)
        return not page or all(map(_is_modest, page.records(Hasher(0))))


def _is_modest(record):
    counts = (record.value[at : at + 4] for at in range(16, len(record.value), 12))
    chunks = sum(int.from_bytes(each, "little") for each in counts)
    return not record.flags & CHUNKED or chunks <= _MOST_CHUNKS
