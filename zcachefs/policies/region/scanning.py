"""Reading a whole region's records back from the device."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from zcachefs.errors import DamageError
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import Record
from zcachefs.policies.region.buffer import decode_extent
from zcachefs.zstorage.zmap import Region

Found = tuple[Record, int, int]
"""With its offset in its region, and its size."""
Wanted = Callable[[int, int, int], bool]
"""Picks records by space, hash and version."""


def records_in(
    env: Environment, region: Region, start: int = 0, wanted: Wanted | None = None
) -> Iterator[Found]:
    """The sound ones, live or not. `wanted` is as for `decode_extent`. It lends the turn often."""
    salt, offer = env.storage.salt, env.storage.turn.offer
    with suppress(DamageError):
        for extent, data in env.storage.extents(region, start):
            yield from decode_extent(
                data, extent.used_bytes, salt, region.id, extent.offset, env.hasher, wanted, offer
            )
            offer()
