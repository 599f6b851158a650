"""The superblock: what a cache is. One page, at the start of each of the two anchor zones."""

import json
import struct
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

import crcmod.predefined

from zcachefs.errors import DamageError, FormatError, UsageError
from zcachefs.zstorage.device import PAGE_BYTES, Bytes, Geometry
from zcachefs.zstorage.geometry import MAX_ZONES, MIN_ZONE_CAPACITY

FORMAT_VERSION = 3
MAGIC = b"zcachefs"

metadata_crc: Callable[[Bytes, int], int] = crcmod.predefined.mkCrcFun("crc-32c")

# The magic, the version and the closing checksum keep their places in every format version.
_HEAD = struct.Struct("<8sII")
_CHECKSUM_AT = PAGE_BYTES - 4

OptionValue = bool | int | float | str


@dataclass(frozen=True)
class Superblock:
    cache_id: int
    """Random, and mixed into every checksum: bytes left by an earlier format never verify."""
    hash_seed: int
    geometry: Geometry
    anchors: tuple[int, int]
    policy: str
    options: dict[str, OptionValue]
    version: int = field(default=FORMAT_VERSION, compare=False)
    """As it was found. What is written is always of today's."""

    @property
    def salt(self) -> int:
        return (self.cache_id ^ self.cache_id >> 32) & 0xFFFFFFFF

    def encode(self) -> bytes:
        fields = {name: value for name, value in asdict(self).items() if name != "version"}
        body = json.dumps(fields, separators=(",", ":")).encode()
        if _HEAD.size + len(body) > _CHECKSUM_AT:
            raise UsageError(f"the options of policy {self.policy} do not fit the superblock")
        page = (_HEAD.pack(MAGIC, FORMAT_VERSION, len(body)) + body).ljust(_CHECKSUM_AT, b"\0")
        return page + metadata_crc(page, 0).to_bytes(4, "little")

    @classmethod
    def decode(cls, page: bytes, path: str) -> "Superblock":
        """Raises `DamageError` if this is no sound superblock, `FormatError` if it is too new."""
        if len(page) != PAGE_BYTES or not page.startswith(MAGIC):
            raise DamageError("no superblock")
        if metadata_crc(page[:_CHECKSUM_AT], 0) != int.from_bytes(page[_CHECKSUM_AT:], "little"):
            raise DamageError("the superblock's checksum is wrong")
        _, version, length = _HEAD.unpack_from(page)
        if version > FORMAT_VERSION:
            raise FormatError(
                f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
                "zcachefs reads; upgrade zcachefs"
            )
        try:
            fields = json.loads(page[_HEAD.size : _HEAD.size + length])
            first, second = fields.pop("anchors")
            geometry = Geometry(**fields.pop("geometry"))
            superblock = cls(geometry=geometry, anchors=(first, second), version=version, **fields)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise DamageError(f"the superblock does not decode: {error}") from error
        if not superblock._is_possible():
            raise DamageError("the superblock describes no possible cache")
        return superblock

    def _is_possible(self) -> bool:
        geometry = self.geometry
        numbers = [self.cache_id, self.hash_seed, *self.anchors, *asdict(geometry).values()]
        return (
            all(type(number) is int and 0 <= number < 1 << 64 for number in numbers)
            and self.anchors[0] < self.anchors[1] < geometry.zone_count <= MAX_ZONES
            and MIN_ZONE_CAPACITY <= geometry.zone_capacity <= geometry.zone_size
            and isinstance(self.policy, str)
            and isinstance(self.options, dict)
        )
