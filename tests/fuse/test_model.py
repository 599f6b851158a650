"""The same seeded calls on a mount and on a real directory give the same answers and trees."""

from collections import Counter
from random import Random

import pytest

from tests.fuse.sides import CALLS, Side


@pytest.mark.sampled
@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.full)])
def test_a_mount_behaves_as_a_real_directory(services, variant, tmp_path, seed, full):
    mount, random, succeeded = services.mount(*variant.flags), Random(seed), Counter()
    (tmp_path / "real").mkdir()
    ours, real = Side(str(mount.path)), Side(str(tmp_path / "real"))
    try:
        for _ in range(20 if full else 2):
            for step in range(1, 701):
                call, call_seed = random.choice(CALLS), random.random()
                outcome = real.attempt(call, call_seed)
                assert ours.attempt(call, call_seed) == outcome, (step, call.__name__)
                succeeded[call] += not isinstance(outcome, str)
                if step % 50 == 0:
                    assert ours.survey()[1] == real.survey()[1]
                    mount.ask("sync")
            ours.close()
            real.close()
            before = ours.survey()
            mount.restart()
            assert ours.survey() == before
    finally:
        ours.close()
        real.close()
    assert all(succeeded[call] for call in CALLS if call is not Side.removexattr)
