"""Workloads from the configuration files of CacheLib's CacheBench.

As in CacheBench, requests are independent, the operations' ratios are weights, a "lone" request
uses a key that never comes again, and the popularity curve is stretched over the keys.
"""

import itertools
import json
import math
import re
from pathlib import Path
from typing import Any

from zcachefs.replay.generated import Buckets, Mix, Settings, generate
from zcachefs.replay.requests import TraceError, Workload
from zcachefs.text.units import MIB

_MOST_DEFAULT_REQUESTS = 2_000_000
_RATIOS = ("getRatio", "setRatio", "delRatio", "loneGetRatio", "loneSetRatio")
_UNSUPPORTED_RATIOS = ("addChainedRatio", "updateRatio", "couldExistRatio")


def cachebench(
    name: str, path: Path, text: str, cache_bytes: int | None, object_bytes: int | None, seed: int
) -> Workload:
    """Unless `keys=` is set, keys are cut by the ratio of `cache_bytes` to the file's cache."""
    settings = Settings(text, keys="", requests="", shrink="1")
    shrink = settings.number("shrink", 1e6, least=1)
    config = _load(path)
    if "test_config" not in config:
        raise TraceError("it is JSON, but not a CacheBench configuration: it has no 'test_config'")
    try:
        test = config["test_config"]
        pool = _pool(test, path.parent)
        cache = config.get("cache_config", {})
        their_bytes = (cache.get("nvmCacheSizeMB") or cache.get("cacheSizeMB", 0)) * MIB
        scale = min(1, cache_bytes * shrink / their_bytes) if cache_bytes and their_bytes else 1
        keys = settings.count("keys") if settings["keys"] else round(test["numKeys"] * scale)
        keys = max(1, keys)
        requests = test["numOps"] * test.get("numThreads", 1) * keys / test["numKeys"]
        requests = max(1, min(round(requests), _MOST_DEFAULT_REQUESTS))
        mix = Mix(*(pool.get(ratio, 0) for ratio in _RATIOS))
        _checked([(0, 0, share) for share in mix], "the operations' ratios")
        popularity = _checked(_popularity(pool, keys), "popularityWeights")
        sizes = [(at / shrink, wide / shrink, n) for at, wide, n in _ranges(pool, "valSizeRange")]
        key_sizes = _ranges(pool, "keySizeRange")
    except TraceError:
        raise
    except KeyError as error:
        raise TraceError(f"the configuration lacks {error}") from None
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise TraceError(f"the configuration has a value of the wrong kind ({error})") from None
    if object_bytes:
        sizes, key_sizes = [(object_bytes, 0, 1)], [(0, 0, 1)]
    return generate(
        name,
        f"CacheBench configuration, with {keys:,} keys for its {test['numKeys']:,}",
        mix,
        popularity,
        sizes,
        key_sizes=key_sizes,
        requests=settings.count("requests") if settings["requests"] else requests,
        seed=seed,
    )


def _load(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data))
        # CacheBench allows comments.
        text = re.sub(r'("(?:\\.|[^"\\])*")|//.*|/\*(?s:.*?)\*/', _without_comment, text)
        loaded = json.loads(text)
    except OSError as error:
        raise TraceError(f"cannot read {str(path)!r}: {error.strerror}") from None
    except json.JSONDecodeError as error:
        hint = "; convert JSON lines to CSV" if error.msg == "Extra data" else ""
        raise TraceError(f"line {error.lineno} of {path.name!r}: {error.msg}{hint}") from None
    except RecursionError:
        raise TraceError(f"{path.name!r} is nested too deeply for a configuration") from None
    except UnicodeError:
        raise TraceError(f"{path.name!r} is not in UTF-8 or UTF-16") from None
    if not isinstance(loaded, dict):
        raise TraceError(f"{path.name!r} does not hold a JSON object")
    return loaded


def _without_comment(found: re.Match[str]) -> str:
    return found[1] or "\n" * found[0].count("\n")


def _pool(test: dict[str, Any], folder: Path) -> dict[str, Any]:
    if "replay" in test.get("generator", ""):
        raise TraceError("this configuration replays a trace; name that trace instead")
    pools = test.get("poolDistributions") or [test]
    if len(pools) > 1:
        raise TraceError(f"it has {len(pools)} pools; keep one in 'poolDistributions'")
    pool = dict(pools[0])
    for ratio in _UNSUPPORTED_RATIOS:
        if pool.get(ratio):
            raise TraceError(f"{ratio} has no counterpart in zcachefs; set it to 0")
    for file in ("popDistFile", "valSizeDistFile"):
        if pool.get(file):
            pool |= _load(folder / pool[file])
    return pool


def _checked(buckets: Buckets, what: str) -> Buckets:
    numbers = itertools.chain.from_iterable(buckets)
    if not all(0 <= number < 2**62 for number in numbers) or not any(b[2] for b in buckets):
        raise TraceError(f"{what} must be zero or more, and not all zero")
    return buckets


def _ranges(pool: dict[str, Any], name: str) -> Buckets:
    """As many weights as values are points; one weight fewer are the ranges between them."""
    values, weights = pool[name], pool[f"{name}Probability"]
    if len(values) not in (len(weights), len(weights) + 1):
        raise TraceError(f"{name} has {len(values)} values for {len(weights)} probabilities")
    ends = values[len(values) - len(weights) :]
    return _checked([(a, b - a, n) for a, b, n in zip(values, ends, weights, strict=False)], name)


def _popularity(pool: dict[str, Any], keys: int) -> Buckets:
    if "popularityBuckets" in pool:
        counts, weights = pool["popularityBuckets"], pool["popularityWeights"]
    else:  # CacheBench's default is a bell curve, cut at two deviations
        counts = [1] * 256
        weights = [math.exp(-(((step + 0.5) / 64 - 2) ** 2) / 2) for step in range(256)]
    stretch = keys / sum(counts)
    starts = itertools.accumulate(counts[:-1], initial=0)
    return [
        (start * stretch, count * stretch, weight)
        for start, count, weight in zip(starts, counts, weights, strict=True)
    ]
