from random import Random

import pytest

from zcachefs.policies.table import VersionTable


@pytest.mark.parametrize("counts", [(3000, 0, 0), (0, 9000, 0), (700, 9000, 300)], ids=str)
def test_a_guess_at_the_leaf_never_loses_a_key(counts):
    """Space 0 has ids that follow each other, and is the space of the leaf after the last."""
    table, random, known = VersionTable(), Random(1), {}
    for space, count in enumerate(counts):
        for number in range(count):
            key = space, random.getrandbits(64) if space else (1 << 54) + number
            known[key] = number + 1
            table.add(*key, number + 1)
    absent = [(space, edge) for space in range(4) for edge in (0, 1 << 63, (1 << 64) - 1)]
    for key in random.choices([*known, *absent * 100], k=20_000):
        assert table.get(*key) == known.get(key, 0)
    assert list(table) == sorted((*key, version) for key, version in known.items())
