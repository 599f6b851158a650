from zcachefs.cache.namespace import Namespace
from zcachefs.replay.requests import Request

class TraceClock:
    """Follows the requests' times, and never runs backwards."""

    def __call__(self) -> float: ...

class Player:
    hits: int
    misses: int
    hit_bytes: int
    missed_bytes: int
    hit_reads: int
    miss_reads: int
    too_large: int
    engine_seconds: float
    def __init__(self, cache: Namespace, clock: TraceClock) -> None: ...
    def play(self, requests: list[Request]) -> None:
        """Inserts on a miss. Raises `Error` if a hit has the wrong bytes."""

class BlockPlayer(Player):
    """Plays requests for ranges. One is a hit if the cache holds all of its bytes."""

    def __init__(self, cache: Namespace, clock: TraceClock, block_bytes: int) -> None: ...
