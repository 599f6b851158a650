"""Generated workloads: Zipf over a fixed set of keys, and keys that are all new."""

import math
import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

from zcachefs.replay.requests import BATCH_REQUESTS, Batches, TraceError, Workload
from zcachefs.replay.sampler import Sampler
from zcachefs.text.units import parse_size

Buckets = Sequence[tuple[float, float, float]]
"""A distribution as (start, width, weight): choose a bucket by weight, then evenly within it."""

_SMALLEST_OBJECT_BYTES = 24  # a generated key, and the stamp that replay checks
_NEMO_SIZES = "250+-200"


class Mix(NamedTuple):
    """The weight of each kind of request."""

    gets: float = 0
    sets: float = 0
    deletes: float = 0
    new_gets: float = 0
    new_sets: float = 0
    recent_gets: float = 0
    """Look-ups, with no insert, of the new key whose age is drawn from the popularity."""


class Settings:
    """The `name=value,...` that follows a generator's name."""

    def __init__(self, text: str, **defaults: str) -> None:
        self._values = defaults
        for item in filter(None, text.split(",")):
            name, _, value = (part.strip() for part in item.partition("="))
            if name not in defaults or not value:
                known = ", ".join(f"{name}=" for name in defaults)
                raise TraceError(f"{item!r} is not a setting; there are {known}")
            self._values[name] = value

    def __getitem__(self, name: str) -> str:
        return self._values[name]

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._values.items() if value)

    def count(self, name: str) -> int:
        return parse_count(self[name], name, least=1)

    def number(self, name: str, most: float, least: float = 0) -> float:
        try:
            if least <= float(self[name]) <= most:
                return float(self[name])
        except ValueError:
            pass
        raise TraceError(f"{name} {self[name]!r} is not a number from {least:g} to {most:g}")


def parse_count(text: str, what: str, least: int = 0) -> int:
    """A count from `5000`, `5e3`, `500k` or `2M`. The prefixes are powers of 1000."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d\d?)?)([kmg]?)", text.strip().lower().replace("_", ""))
    count = float(found[1]) * 1000 ** " kmg".index(found[2] or " ") if found else -1.0
    if not least <= count < 2**53 or abs(count - round(count)) > 1e-3:
        raise TraceError(f"{what} {text!r} is not a count of {least} or more, like 5000 or 2M")
    return round(count)


def generate(
    name: str,
    description: str,
    mix: Mix,
    popularity: Buckets,
    sizes: Buckets,
    *,
    key_sizes: Buckets = ((0, 0, 1),),
    requests: int,
    seed: int,
) -> Workload:
    def batches() -> Batches:
        sampler = Sampler(mix, popularity, sizes, key_sizes, seed)
        while True:
            yield sampler.take(BATCH_REQUESTS)

    return Workload(name, description, batches, requests)


def zipf(name: str, text: str, size: str | None, seed: int) -> Workload:
    settings = Settings(
        text, keys="1M", alpha="1", size=size or _NEMO_SIZES, sets="0", deletes="0", requests="1M"
    )
    sets, deletes = settings.number("sets", 1), settings.number("deletes", 1)
    if sets + deletes > 1:
        raise TraceError("sets and deletes are shares of the requests, and add up to more than 1")
    return generate(
        name,
        f"Zipf with {settings}",
        Mix(1 - sets - deletes, sets, deletes),
        _zipf_ranks(settings.count("keys"), settings.number("alpha", 10)),
        _sizes(settings["size"]),
        requests=settings.count("requests"),
        seed=seed,
    )


def zipf_of_sizes(sizes: Buckets, keys: int, alpha: float, requests: int) -> Workload:
    """Make a Zipf load of gets, whose objects have a given distribution of sizes."""
    ranks = _zipf_ranks(keys, alpha)
    at_least = [(max(size, _SMALLEST_OBJECT_BYTES), width, weight) for size, width, weight in sizes]
    return generate("zipf", "Zipf", Mix(gets=1), ranks, at_least, requests=requests, seed=0)


def unique(name: str, text: str, size: str | None, seed: int) -> Workload:
    settings = Settings(
        text, size=size or _NEMO_SIZES, sets="0", rereads="0", window="100k", requests="1M"
    )
    sets, rereads = settings.number("sets", 1), settings.number("rereads", 1)
    if sets + rereads > 1:
        raise TraceError("sets and rereads are shares of the requests, and add up to more than 1")
    return generate(
        name,
        f"all-new keys with {settings}",
        Mix(new_gets=1 - sets - rereads, new_sets=sets, recent_gets=rereads),
        [(0, settings.count("window"), 1)],
        _sizes(settings["size"]),
        requests=settings.count("requests"),
        seed=seed,
    )


def _zipf_ranks(keys: int, alpha: float) -> Buckets:
    """A bucket a rank at first, then buckets within which popularity falls by under alpha %."""
    buckets = []
    start = 0
    while start < keys:
        width = min(max(1, start // 100), keys - start)
        buckets.append((start, width, width * math.pow(start + (width + 1) / 2, -alpha)))
        start += width
    return buckets


def _sizes(text: str) -> Buckets:
    """`4K` is fixed, `100-4K` is uniform, and `250+-200` is normal."""
    first, *rest = re.split(r"(\+-|\+/-|±|-)", text, maxsplit=1)
    low = parse_size(first)
    high = parse_size(rest[1]) if rest else low
    if max(low, high) >= 1 << 40 or low < 1:
        raise TraceError(f"size {text!r} is not between 1 byte and 1 TiB")
    if not rest or rest[0] == "-":
        if high < low:
            raise TraceError(f"size {text!r} runs backwards; write it like 100-4K")
        return [(low, high - low + 1, 1)]
    normal, steps = NormalDist(), 4096
    sizes = (low + high * normal.inv_cdf((step + 0.5) / steps) for step in range(steps))
    return [(max(_SMALLEST_OBJECT_BYTES, round(size)), 0, 1) for size in sizes]
