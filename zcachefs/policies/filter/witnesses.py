"""A few objects stand for each segment, as the index cannot tell what expired or was cleared."""

from array import array
from collections.abc import Iterable, Sequence
from typing import Self

from zcachefs.policies.records import Record

_COUNT = 4
_NEVER = 0xFFFFFFFF


class Witnesses:
    __slots__ = ("_numbers",)

    def __init__(self, numbers: Iterable[int] = ()) -> None:
        self._numbers = array("Q", numbers)
        """Each is a space, above the second at which its object dies."""

    @classmethod
    def of(cls, records: Sequence[Record]) -> Self:
        chosen = records[:: len(records) // _COUNT + 1]
        return cls(r.space << 32 | min(r.expires_ms // 1000 or _NEVER, _NEVER) for r in chosen)

    def live_share(self, now_ms: int) -> float:
        dead = sum([each & _NEVER < now_ms // 1000 for each in self._numbers])
        return 1 - dead / max(len(self._numbers), 1)

    def drop_space(self, space: int) -> None:
        for at, each in enumerate(self._numbers):
            if each >> 32 == space:
                self._numbers[at] = 0

    def state(self) -> list[int]:
        return self._numbers.tolist()
