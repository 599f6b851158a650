"""Admission: which writes are kept, under any policy. A refused write still voids the old value."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from zcachefs.errors import UsageError
from zcachefs.policies.ghosts import Ghosts
from zcachefs.policies.options import share
from zcachefs.text.units import KIB, parse_duration, parse_size
from zcachefs.zstorage.counters import Counters

_DAY_SECONDS = 86400
_BURST_SECONDS = 60
"""How much unused budget is kept for later."""


@dataclass(frozen=True)
class Rule:
    probability: float = 1.0
    second_chance: bool = False

    @classmethod
    def parse(cls, text: str) -> "Rule":
        name, _, argument = text.strip().lower().replace("_", "-").partition(":")
        if name in ("all", "second-chance") and not argument:
            return cls(second_chance=name != "all")
        try:
            if name == "random":
                return cls(share()(argument))
        except ValueError:
            pass
        raise UsageError(
            f"admission {text!r} is not a rule; use all, second-chance, or random:P like random:0.5"
        )


@dataclass(frozen=True)
class Budget:
    """One of the two is set."""

    bytes_per_second: float = 0
    drive_writes_per_day: float = 0

    @classmethod
    def parse(cls, text: str) -> "Budget":
        if found := re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*dwpd", text.strip().lower()):
            budget = cls(drive_writes_per_day=float(found[1]))
        else:
            budget = cls(parse_rate(text, "write budget", "50M/s, 2T/d or 3dwpd"))
        if not budget.rate(1):
            raise UsageError(f"write budget {text!r} must be above 0")
        return budget

    def rate(self, size_bytes: int) -> float:
        return self.bytes_per_second or self.drive_writes_per_day * size_bytes / _DAY_SECONDS


def parse_rate(text: str, what: str, examples: str = "50M/s or 2T/d") -> float:
    """Bytes a second."""
    size, slash, period = text.strip().lower().partition("/")
    period = {"sec": "s", "hour": "h", "day": "d"}.get(period.strip(), period.strip())
    try:
        if slash and period.isalpha():
            return parse_size(size) / parse_duration(f"1{period}")
    except UsageError:
        pass
    raise UsageError(f"{what} {text!r} is not a rate; write it like {examples}")


class Governor:
    """A token bucket that the device's real writes drain.

    Buffers delay those writes, so what is admitted is paid for at once, and that advance is set
    against the writes when they come. It is at most `ram_bytes`: the rest was absorbed in memory.
    """

    def __init__(
        self, rate: float, counters: Counters, clock: Callable[[], float], ram_bytes: int
    ) -> None:
        self._rate = rate
        self._written = counters.written
        self._clock = clock
        self._ram_bytes = ram_bytes
        self._ramp_bytes = max(rate / 4, 64 * KIB)
        self._at = clock()
        self._seen_bytes = sum(self._written.values())
        self._credit_bytes = self._advance_bytes = 0.0

    def probability(self) -> float:
        """1 while there is credit, falling to 0 as debt grows."""
        now, seen = self._clock(), sum(self._written.values())
        new_bytes = seen - self._seen_bytes
        covered = min(new_bytes, self._advance_bytes)
        self._advance_bytes -= covered
        self._credit_bytes += max(now - self._at, 0) * self._rate - (new_bytes - covered)
        self._credit_bytes = min(self._credit_bytes, _BURST_SECONDS * self._rate + self._ram_bytes)
        self._at, self._seen_bytes = now, seen
        return min(1 + self._credit_bytes / self._ramp_bytes, 1)

    def pay(self, size_bytes: int) -> None:
        advance = min(size_bytes, self._ram_bytes - self._advance_bytes)
        self._advance_bytes += advance
        self._credit_bytes -= advance


class Admission:
    def __init__(
        self, rule: Rule, governor: Governor | None, random: Random, span_bytes: int, ram_bytes: int
    ) -> None:
        self._probability = rule.probability
        self._governor = governor
        self._random = random.random
        self._ghosts = Ghosts(span_bytes, ram_bytes // 8) if rule.second_chance else None

    @property
    def memory_bytes(self) -> int:
        return self._ghosts.memory_bytes if self._ghosts else 0

    def admits(self, key_hash: int, size_bytes: int) -> bool:
        """Lock held."""
        if self._ghosts and key_hash not in self._ghosts:
            self._ghosts.add(key_hash, size_bytes)
            return False
        if not self._governor:
            return self._random() < self._probability
        if admitted := self._random() < self._probability * self._governor.probability():
            self._governor.pay(size_bytes)
        return admitted
