import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.running import refusal, zcachefs
from zcachefs.errors import Error
from zcachefs.policies.registry import built_in_names
from zcachefs.replay.player import Player, TraceClock
from zcachefs.replay.requests import GET, SET

TRACES = Path(__file__).resolve().parents[3] / "shared" / "traces"


def replayed(*arguments, **options):
    runs = json.loads(zcachefs("replay", *arguments, "--json", **options))
    return [run | {"requests_per_second": 0} for run in runs]


def test_a_trace_from_a_pipe_gives_exact_counts():
    trace = "op,key,size\nget,a,100\nget,a,100\nget,b,300\ndelete,a,0\nget,a,100\nget,b,300\n"
    [run] = replayed("-", "--size=16M", input=trace)
    assert (run["hits"], run["misses"], run["user_bytes_written"]) == (2, 3, 500)
    assert run["byte_hit_ratio"] == 400 / 900
    [run] = replayed("-", "--size=16M", "--warmup=1", "--limit=3", input=trace)
    assert (run["requests"], run["hit_ratio"]) == (2, 0.5)
    assert "takes them all" in refusal("replay", "-", "--warmup=9", input=trace)


def test_a_refused_column_can_be_explained_with_an_option():
    trace = "key,pool\na,1\na,2\na,1\n"
    assert "--column pool=ROLE" in refusal("replay", "-", input=trace)
    [run] = replayed("-", "--size=16M", "--column=pool=volume", input=trace)
    assert (run["hits"], run["misses"]) == (1, 2)


def test_every_policy_replays_the_same_way_twice(tmp_path):
    policies = ",".join(built_in_names())
    flags = ["zipf:size=100-2K,requests=25k,alpha=0.6,sets=0.2,deletes=0.02", "--ram=2M"]
    flags += ["--size=16M", "--policy", policies, "--set=vop=0.5"]
    first = replayed(*flags, "--plot", tmp_path / "plot.png")
    assert [run["policy"] for run in first] == built_in_names()
    assert replayed(*flags) == first
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_stale_hit_is_caught(make_rig):
    cache = make_rig().cache
    deaf = SimpleNamespace(
        **{name: getattr(cache, name) for name in ("root", "engine", "get", "default_ttl_ms")},
        max_value_bytes=999,
        set=lambda folder, key, *rest: cache.get(folder, key) or cache.set(folder, key, *rest),
    )
    with pytest.raises(Error, match="a superseded value"):
        Player(deaf, TraceClock()).play([(0, op, b"key", 99, 0) for op in (SET, SET, GET)])


@pytest.mark.skipif(not TRACES.is_dir(), reason="the traces are not beside the checkout")
def test_a_real_trace_replays():
    [run] = replayed(TRACES / "cloudphysics.oracleGeneral.bin", "--size=64M", "--limit=12000")
    assert run["hits"] + run["misses"] == 12000
    assert run["hits"] > 1000
