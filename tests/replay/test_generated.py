import itertools
import json
import statistics
from collections import Counter

import pytest

from zcachefs.errors import UsageError
from zcachefs.replay.requests import DELETE, GET, SET
from zcachefs.replay.workloads import open_workload


def take(trace, count=50_000, **options):
    batches = open_workload(trace, **options).batches()
    return list(itertools.islice(itertools.chain.from_iterable(batches), count))


def test_zipf_follows_its_law():
    counts = [n for _, n in Counter(r[2] for r in take("zipf:keys=100k,alpha=1")).most_common()]
    harmonic = sum(1 / rank for rank in range(1, 100_001))
    for rank in (1, 2, 10):
        assert counts[rank - 1] == pytest.approx(50_000 / harmonic / rank, rel=0.15)


def test_a_key_keeps_its_size_and_operations_their_shares():
    requests = take("zipf:keys=500,alpha=0,size=100-200,sets=0.3,deletes=0.1")
    assert len({(r[2], r[3]) for r in requests}) == 500
    assert {r[3] for r in requests} <= set(range(100, 201))
    shares = {op: n / len(requests) for op, n in Counter(r[1] for r in requests).items()}
    assert shares == pytest.approx({GET: 0.6, SET: 0.3, DELETE: 0.1}, abs=0.01)


def test_unique_keys_have_nemos_sizes():
    requests = take("unique")
    assert len({r[2] for r in requests}) == len(requests)
    sizes = [r[3] for r in requests]
    assert statistics.median(sizes) == pytest.approx(250, abs=5)
    assert statistics.quantiles(sizes, n=100)[83] == pytest.approx(450, abs=8)


def test_rereads_ask_for_recent_keys_and_insert_nothing():
    requests = take("unique:rereads=0.2,window=50", 5000)
    written = []
    for _, _, key, size_bytes, _ in requests:
        if size_bytes:
            written.append(key)
        elif written:
            assert key in written[-50:]
    assert len(written) == pytest.approx(4000, rel=0.05)


def test_the_seed_decides():
    assert take("zipf", 100, seed=1) == take("zipf", 100, seed=1) != take("zipf", 100, seed=2)


@pytest.mark.parametrize(
    "trace",
    ["zipf:key=5", "zipf:keys=0", "zipf:alpha=nan", "zipf:size=9-3", "unique:sets=.6,rereads=.6"],
)
def test_bad_settings(trace):
    with pytest.raises(UsageError, match=trace):
        open_workload(trace)


@pytest.fixture
def config(tmp_path):
    def write(**changes):
        pool = {"getRatio": 0.6, "loneSetRatio": 0.2, "popDistFile": "pop.json"}
        pool |= {"keySizeRange": [10], "keySizeRangeProbability": [1]}
        pool |= {"valSizeRange": [100, 200], "valSizeRangeProbability": [1], **changes}
        test = {"numKeys": 10_000, "numOps": 5000, "numThreads": 2, "poolDistributions": [pool]}
        text = json.dumps({"cache_config": {"nvmCacheSizeMB": 100}, "test_config": test})
        (tmp_path / "config.json").write_text("// a comment\n" + text)
        popularity = {"popularityBuckets": [1, 99], "popularityWeights": [1, 1]}
        (tmp_path / "pop.json").write_text(json.dumps(popularity))
        return tmp_path / "config.json"

    return write


@pytest.mark.parametrize("top", ["/" * 80 + "\n", "/** a\n * b **/ /**/", " // {\r\n\n/* // */"])
def test_cachebench_may_start_with_comments(config, top):
    path = config()
    path.write_text(top + path.read_text())
    assert open_workload(path, cache_bytes=10 << 20).default_limit == 1000


def test_cachebench_is_scaled_to_the_cache(config):
    assert open_workload(config(), cache_bytes=10 << 20).default_limit == 1000
    requests = take(config().parent, cache_bytes=10 << 20)
    gets = Counter(r[2] for r in requests if r[1] == GET)
    sets = Counter(r[2] for r in requests if r[1] == SET)
    assert len(gets) == 1000
    assert sum(n for _, n in gets.most_common(10)) == pytest.approx(gets.total() / 2, rel=0.03)
    assert len(sets) == sets.total() == pytest.approx(len(requests) / 4, rel=0.03)
    assert {r[3] for r in requests} == set(range(110, 210))
    assert len({r[2] for r in take(f"{config()}:keys=200") if r[1] == GET}) == 200


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"addChainedRatio": 0.1}, "addChainedRatio"),
        ({"popDistFile": "gone.json"}, "gone.json"),
        ({"getRatio": "many"}, "wrong kind"),
        ({"valSizeRange": [1, 2, 3]}, "3 values for 1"),
    ],
)
def test_bad_cachebench_configurations(config, changes, message):
    with pytest.raises(UsageError, match=message):
        open_workload(config(**changes))


@pytest.mark.parametrize("name", ["kvcache_l2_wc", "kvcache_l2_reg", "graph_cache_leader_fbobj"])
def test_metas_configurations(traces, name):
    requests = take(traces / "meta" / name, 5000, cache_bytes=256 << 20)
    assert 100 < len({r[2] for r in requests}) < 5000


def test_a_configuration_of_endless_nesting_is_refused(tmp_path):
    (tmp_path / "config.json").write_text('{"test_config":' + "[" * 100_000)
    with pytest.raises(UsageError, match="nested"):
        open_workload(tmp_path / "config.json")
