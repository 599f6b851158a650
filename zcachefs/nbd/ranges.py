"""A set of byte ranges of bounded size: when it would grow too long, it grows coarser."""

from collections.abc import Iterable

FINEST_SHIFT = 20


class Ranges:
    """Range `n` is the `1 << shift` bytes from `n << shift`."""

    def __init__(self, most: int, shift: int = FINEST_SHIFT, numbers: Iterable[int] = ()) -> None:
        self._most = most
        self.shift = shift
        self.numbers = set(numbers)

    def copy(self) -> "Ranges":
        return Ranges(self._most, self.shift, self.numbers)

    def covers(self, offset: int, length: int) -> bool:
        shift = self.shift
        for number in range(offset >> shift, (offset + length - 1 >> shift) + 1):
            if number not in self.numbers:
                return False
        return True

    def overlaps(self, offset: int, length: int) -> bool:
        touched = self._touched(offset, length)
        if len(touched) > len(self.numbers):
            return any(number in touched for number in self.numbers)
        return not self.numbers.isdisjoint(touched)

    def add(self, offset: int, length: int) -> None:
        if self.covers(offset, length):
            return
        while len(touched := self._touched(offset, length)) > self._most:
            self.coarsen()
        self.numbers.update(touched)
        while len(self.numbers) > self._most:
            self.coarsen()

    def coarsen(self) -> None:
        self.shift, self.numbers = self.shift + 1, {number >> 1 for number in self.numbers}

    def narrowed_to(self, *others: "Ranges") -> "Ranges":
        """The halves of its ranges that overlap any of those."""
        step = self.shift > FINEST_SHIFT
        shift = self.shift - step
        halves = {(number << step) + half for number in self.numbers for half in (0, step)}
        kept = (n for n in halves if any(each.overlaps(n << shift, 1 << shift) for each in others))
        narrowed = Ranges(self._most, shift, kept)
        if len(narrowed.numbers) > self._most:
            narrowed.coarsen()
        return narrowed if narrowed.numbers else Ranges(self._most)

    def spans(self) -> list[range]:
        """In order."""
        return [range(n << self.shift, n + 1 << self.shift) for n in sorted(self.numbers)]

    @property
    def size_bytes(self) -> int:
        return len(self.numbers) << self.shift

    def _touched(self, offset: int, length: int) -> range:
        return range(offset >> self.shift, (offset + length - 1 >> self.shift) + 1)
