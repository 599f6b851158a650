from collections.abc import Sequence

from zcachefs.replay.requests import Request

_Buckets = Sequence[tuple[float, float, float]]

class Sampler:
    def __init__(
        self,
        shares: Sequence[float],
        popularity: _Buckets,
        sizes: _Buckets,
        key_sizes: _Buckets,
        seed: int,
    ) -> None:
        """Each distribution needs some weight. An object's size is `sizes` plus `key_sizes`."""
    def take(self, count: int) -> list[Request]: ...
