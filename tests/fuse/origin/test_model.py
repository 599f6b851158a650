"""Seeded calls through the mount and at the origin, with evictions and kills, beside a model."""

import os
from collections import Counter
from random import Random

import pytest

from tests.fuse.origin.trees import survey
from tests.fuse.sides import CALLS, Side
from tests.rig import variants_by
from tests.running import patched

QUICK = {"region-0", "region-never", "setgroup-never", "hierarchical-0"}
FORGETFUL = "import zcachefs.fuse.origin.nodes as nodes; nodes._MOST_NODES = 40"
LOSES_PENDING = """
    from zcachefs.zstorage import pending
    entries_after = pending.entries_after
    pending.entries_after = lambda *arguments: entries_after(*arguments) and []
"""
DIES_IN_A_CHANGE = """
    import os, random, zcachefs.fuse.origin.edits as edits
    left, is_before = random.randrange(1, 60), random.random() < 0.3
    as_writer = edits.Edits._as
    @edits.contextmanager
    def dying(self, writer):
        global left
        left -= 1
        with as_writer(self, writer):
            if left > 0 or not is_before:
                yield
            if left <= 0:
                os.kill(os.getpid(), 9)
    edits.Edits._as = dying
"""


def flood(stage, mount, size_bytes=20 << 20):
    """More than the cache holds."""
    stage.put("flood", bytes(size_bytes))
    path = mount.path / "flood"
    os.close(os.open(path, os.O_CREAT))
    assert len(path.read_bytes()) == size_bytes
    path.unlink()


@pytest.mark.parametrize(("variant", "revalidate"), variants_by(["0", "never"], quick=QUICK))
def test_the_mount_and_its_origin_behave_as_one_directory(
    stage, variant, tmp_path, revalidate, full
):
    """Under `never` all goes through the mount; under 0, a third goes to the origin instead."""
    mount = stage.mount(
        *variant.flags, revalidate=revalidate, size="16M", command=patched(FORGETFUL)
    )
    random, succeeded = Random(1), Counter()
    (tmp_path / "model").mkdir()
    ours, model = Side(str(mount.path)), Side(str(tmp_path / "model"))
    try:
        for turn in range(5 if full else 2):
            for step in range(1, 401):
                call, seed = random.choice(CALLS), random.random()
                is_outside = revalidate == "0" and random.random() < 0.3
                if is_outside:
                    ours.close()
                    model.close()
                side = Side(str(stage.backing)) if is_outside else ours
                outcome = model.attempt(call, seed)
                assert side.attempt(call, seed) == outcome, (turn, step, call.__name__)
                succeeded[call] += not isinstance(outcome, str)
                if is_outside:
                    side.close()
                    model.close()
                if step % 25 == 0:
                    assert ours.survey()[1] == model.survey()[1], (turn, step)
                    assert survey(mount.path) == survey(stage.backing), (turn, step)
                if step == 200:
                    flood(stage, mount)
            ours.close()
            model.close()
            mount.kill() if turn % 2 == 0 else mount.stop()
            mount.start()
            assert survey(mount.path) == survey(stage.backing)
    finally:
        ours.close()
        model.close()
    assert sum(mount.ask("stats")["departed"].values())
    assert len([call for call in set(CALLS) if succeeded[call]]) >= len(set(CALLS)) - 1


@pytest.mark.parametrize("loses_pending", [False, True], ids=["killed", "power cut"])
def test_after_a_death_in_a_change_the_mount_equals_the_origin(stage, loses_pending, full):
    """Without its pending entries and with no barriers, the cache is as after a power cut."""
    random = Random(2)
    for number, name in enumerate("abcd"):
        stage.put(f"{name}/a", bytes([number]) * 3000)
        stage.put(f"{name}/b", bytes([number]) * 40_000)
    seeded = f"import random; random.seed(open({str(stage.backing.parent / 'seed')!r}).read())"
    (stage.backing.parent / "seed").write_text("0")
    command = patched(f"    {seeded}{DIES_IN_A_CHANGE}{LOSES_PENDING * loses_pending}")
    mount = stage.mount("--sync-interval=0", revalidate="never", command=command)
    for turn in range(1, 51 if full else 4):
        assert survey(mount.path) == survey(stage.backing), turn
        mount.ask("sync")
        side = Side(str(mount.path))
        while side.attempt(random.choice(CALLS), random.random()) not in (
            "ENOTCONN",
            "ECONNABORTED",
        ):
            side.attempt(lambda side, _: survey(side.root), 0)
        while side.held:
            side.attempt(lambda side, _: side.close(), 0)
        mount.kill()
        (stage.backing.parent / "seed").write_text(str(turn))
        mount.start()
    assert survey(mount.path) == survey(stage.backing)


def test_a_removal_that_a_power_cut_undoes_is_not_trusted(stage):
    stage.put("file", b"old")
    mount = stage.mount("--sync-interval=0", revalidate="never", command=patched(LOSES_PENDING))
    survey(mount.path)
    mount.restart()
    (mount.path / "file").write_bytes(b"new")
    mount.kill()
    mount.start()
    assert (mount.path / "file").read_bytes() == b"new"
