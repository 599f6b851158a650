"""Every rule under every policy. `--full` makes 500 power cuts for each pair."""

import pytest

from tests.crash.test_power_cuts import cut_power_repeatedly
from tests.rig import REGION
from zcachefs import UsageError
from zcachefs.policies.admission import Budget, Rule
from zcachefs.text.units import KIB, MIB

RULES = {
    "random": {"admission": Rule.parse("random:70%")},
    "second-chance": {"admission": Rule.parse("second-chance")},
    "budget": {"write_budget": Budget.parse("300K/s")},
}


@pytest.mark.sampled
@pytest.mark.parametrize("rule", RULES)
def test_the_promises_hold_under(make_rig, variant, rule, full):
    rig = make_rig(variant, **RULES[rule])
    model, _ = cut_power_repeatedly(rig, 500 if full else 6, seed=3)
    for _ in range(400):
        model.step()
    model.verify_listings()
    before = model.verify_all()
    assert rig.stats()["departed"]["refused"]
    rig.restart()
    assert model.verify_all() == before
    assert model.hits


def test_a_refused_overwrite_takes_the_old_value_with_it(rig):
    rig.set(b"key", b"old")
    rig.get(b"key")
    rig.churn(MIB)
    rig.restart(admission=Rule(probability=0))
    rig.set(b"key", b"new")
    assert rig.get(b"key") is None
    rig.cache.sync()
    rig.crash()
    assert rig.get(b"key") is None


def test_second_chance_admits_what_comes_again(make_rig):
    rig, names = make_rig(**RULES["second-chance"]), [b"%d" % number for number in range(1000)]
    for least, most in ((0, 50), (1000, 1000)):
        for name in names:
            rig.set(name, b"value")
        assert least <= len(rig.names()) <= most


def test_a_budget_steers_the_device_s_bytes(make_rig):
    rig = make_rig(REGION, **RULES["budget"])
    for _ in range(1000):
        rig.now += 0.1
        rig.churn(100 * KIB, 3000)
    assert rig.stats()["device_bytes_written"] == pytest.approx(100 * 300 * KIB, rel=0.05)


def test_budgets_and_rules_as_people_write_them():
    assert Budget.parse("50M/s") == Budget.parse("3000 MiB/min")
    assert Budget.parse("3 DWPD").rate(86400) == 3
    for parse, text in ((Budget.parse, "50M"), (Budget.parse, "0dwpd"), (Rule.parse, "random")):
        with pytest.raises(UsageError):
            parse(text)
