"""The manual's example policy, found as an installed package's would be."""

import tomllib
from pathlib import Path

import pytest

from tests.crash.test_power_cuts import cut_power_repeatedly
from tests.interrupting import Interrupter
from tests.rig import Variant
from zcachefs import Cache

EXAMPLE = Path(__file__).resolve().parents[2] / "docs" / "example-policy"


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    [(group, entries)] = project["entry-points"].items()
    (info := tmp_path / "zcachefs_scratch-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: zcachefs-scratch\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[{group}]\nscratch = {entries['scratch']}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE)


def test_the_example_loads_and_keeps_the_promises(make_rig):
    rig = make_rig(Variant("scratch", {"largest": 800}))
    model, _ = cut_power_repeatedly(rig, 10, seed=1)
    model.verify_listings()
    rig.set(b"small", b"value")
    rig.restart()
    assert (rig.get(b"small"), rig.stats()["policy"]) == (b"value", "scratch")


def test_a_store_that_is_not_compiled_is_changed_out_of_a_signal_s_reach(tmp_path):
    interrupter = Interrupter()
    with Cache(tmp_path / "c.img", size="16M", policy="scratch") as cache:
        assert interrupter.call(0, cache.set, "key", b"value")
        assert cache.get("key") == b"value"
