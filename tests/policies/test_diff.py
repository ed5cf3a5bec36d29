import json
import random
from decimal import Decimal
from functools import cache

import pytest
from msgspec.structs import replace

from ledger.budget.meter import Account, Meter, Spend, charge_for
from ledger.formats.units import HOUR
from ledger.policies.diff import diff_policies, loosens
from ledger.policies.reading import parse_policy
from protocol.wire.domain import UNREADABLE, Domain
from tests.support.policy_strategies import random_cost, random_edit, random_policy

TEXT = """\
version: 1
name: base
min_cohort: 100
min_reports_per_cell: 10
per_client:
  - {window: 7d, private_bits: 8}
  - {window: 24h, fractional_bits: 9}
metrics:
  age:
    min: 0
    max: 127
    per_value: [{window: 30d, private_bits: 2}]
  pay:
    min: 1
    max: 1000
    resolution: 0.5
    length: 4
    max_epsilon: 2
    missing: 5
    per_value: [{window: 7d, private_bits: 9}]
  pet:
    categories: [cat, dog, fish]
    per_value: [{window: 90d, epsilon: 3}]
purposes:
  ads: {metrics: [age, pay], per_client: [{window: 3d, private_bits: 3}]}
  care: {metrics: [age]}
"""
BASE = parse_policy(TEXT)
PURPOSES = TEXT[TEXT.index("purposes:") :]
PET = TEXT[TEXT.index("  pet:") : TEXT.index("purposes:")]


def edited(old, new):
    assert TEXT.count(old) == 1
    return parse_policy(TEXT.replace(old, new))


def effects(old, new):
    return [change.effect for change in diff_policies(old, new)]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("min_cohort: 100", "min_cohort: 99"),
        ("cell: 10", "cell: 9"),
        ("private_bits: 2", "private_bits: 3"),
        ("30d", "29d"),
        ("private_bits: 2", "private_bits: 20"),
        (", per_client: [{window: 3d, private_bits: 3}]", ""),
        ("max: 127", "max: 128"),
        ("min: 0", "min: -2"),
        ("0.5", "0.1"),
        ("length: 4", "length: 5"),
        ("max_epsilon: 2", "max_epsilon: 2.000001"),
        ("    max_epsilon: 2\n", ""),
        ("max: 127", "max: 127\n    missing: skip"),
        ("fish]", "fish, newt]"),
        ("[age]", "[age, pay]"),
        ("[age]}", "[age]}\n  spam: {metrics: [age]}"),
        (PET, PET + PET.replace("pet", "toy")),
    ],
)
def test_a_loosening_is_looser_and_undoing_it_is_tighter(old, new):
    assert effects(BASE, edited(old, new)) == ["looser"]
    assert effects(edited(old, new), BASE) == ["tighter"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("name: base", "name: other"),
        ("missing: 5", "missing: 5.1"),  # It rounds to the same step.
        ("max: 127", "max: 127.5"),
        ("dog, fish", "fish, dog"),
        ("7d, private_bits: 9", "7d, private_bits: 99"),  # The client's 8 still holds it.
        ("  - {window: 24h, fractional_bits: 9}\n", ""),  # 8 bits a week are under 9 a day.
        ("epsilon: 3}", "epsilon: 3, fractional_bits: 1.5}"),  # Keep is under half of epsilon.
        ("fish]", "fish]\n    max_epsilon: 3"),  # No bit could cost more than the budget.
    ],
)
def test_a_change_that_moves_no_promise_is_neither(old, new):
    assert effects(BASE, edited(old, new)) == effects(edited(old, new), BASE) == ["neither"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("min: 0\n    max: 127", "categories: [young, old]"),
        ("    length: 4\n", ""),
        ("min: 0\n    max: 127", "min: 0.3\n    max: 127"),
        ("min: 0\n", "min: 1\n"),  # 34.5 rounds to 34 from 0, and to 35 from 1.
        ("0.5", "1"),
        ("missing: 5", "missing: 6"),
        ("missing: 5", "missing: skip"),  # What cannot be read still has a stand-in, the minimum.
        ("cat, dog", "dog, cat"),  # The first is the stand-in.
        ("cat, dog", "dog"),
        ("min: 0\n    max: 127", "min: 1\n    max: 128"),
        ("30d, private_bits: 2", "15d, private_bits: 1"),  # Both bits may have gone 16 days ago.
        ("90d, epsilon: 3", "90d, private_bits: 1"),
    ],
)
def test_a_trade_is_looser_both_ways(old, new):
    assert loosens(BASE, edited(old, new))
    assert loosens(edited(old, new), BASE)


def test_dropping_purposes_is_looser_and_requiring_them_is_not():
    assert effects(BASE, edited(PURPOSES, "")) == ["looser"]
    assert set(effects(edited(PURPOSES, ""), BASE)) == {"tighter"}


def test_a_budget_of_zero_implies_every_other():
    assert not loosens(BASE, edited("90d, epsilon: 3", "1s, private_bits: 0"))


def test_order_and_spelling_are_not_changes():
    same = edited(
        "  - {window: 7d, private_bits: 8}\n  - {window: 24h, fractional_bits: 9}",
        "  - {window: 1d, fractional_bits: 9.0}\n  - {window: 168h, private_bits: 8}",
    )
    assert same != BASE
    assert diff_policies(BASE, same) == []


def test_a_logged_policy_that_no_file_could_give_counts_as_looser():
    age, *others = BASE.metrics
    wide = replace(age, max="999")
    assert loosens(BASE, replace(BASE, metrics=(wide, age, *others)))
    assert loosens(BASE, replace(BASE, metrics=(replace(age, max=None), *others)))
    assert loosens(BASE, replace(BASE, metrics=(replace(age, resolution="-1"), *others)))
    assert loosens(BASE, replace(BASE, purposes=()))
    assert loosens(BASE, replace(BASE, metrics=(replace(age, missing="1e2"), *others)))
    pet = BASE.metric("pet")
    assert loosens(only(pet), only(replace(pet, categories=("cat", "dog", "cat"))))


def only(metric):
    return replace(BASE, metrics=(metric,), purposes=None)


def test_sliding_a_coarse_grid_is_looser():
    pay = replace(BASE.metric("age"), max="1000000", resolution="10000")
    assert loosens(only(pay), only(replace(pay, min="5000")))
    assert not loosens(only(pay), only(replace(pay, min="20000")))


LABELS = ("a", "b", "c", "d")
# Every step and boundary that `reshaped` can make is among these, with a number between each two.
NUMBERS = [Decimal(n) / 8 for n in range(-40, 150)]
ABSENT = [None, UNREADABLE]


def reshaped(rng, metric):
    if metric.categories:
        names = tuple(rng.sample(LABELS, rng.randint(2, 4)))
        missing = rng.choice([None, metric.missing, *names])
        return replace(metric, categories=names, missing=missing if missing in names else None)
    low, high = Decimal(metric.min), Decimal(metric.max)
    choices = {
        "min": str(max(low + Decimal(rng.randint(-1, 4)) / 2, -4)),
        "max": str(min(high - Decimal(rng.randint(-1, 4)) / 2, 18)),
        "resolution": rng.choice(["0.5", "1", "1.5", "2", "2.5", "3", "5"]),
        "missing": rng.choice([None, "4", "4.5", "5", "6"]),
        "length": metric.length and rng.randint(1, 3),
    }
    new = replace(metric, **dict(rng.sample(sorted(choices.items()), rng.randint(1, 2))))
    return new if Decimal(new.max) - Decimal(new.min) >= Decimal(new.resolution) else metric


@cache
def encodings(metric):
    values = [*LABELS, "z", *ABSENT] if metric.categories else [*NUMBERS, *ABSENT]
    if metric.length:
        values = [*ABSENT, [], *([5] * n + [each] for n in range(3) for each in values)]
    return list(map(Domain.of(metric).encode, values))


def tells_more_apart(old, new):
    return len(set(zip(encodings(old), encodings(new), strict=True))) > len(set(encodings(old)))


def test_what_is_not_looser_tells_no_values_apart_that_the_old_could_not():
    rng = random.Random(2)
    number = replace(BASE.metric("age"), max="14")
    starts = [
        number,
        number,
        replace(number, length=3),
        replace(BASE.metric("pet"), categories=LABELS),
    ]
    followed = refused = 0
    for _ in range(120):
        first = pinned = reshaped(rng, rng.choice(starts))
        for _ in range(8):  # A chain, in which a device follows whatever is not looser.
            new = reshaped(rng, pinned)
            is_looser = loosens(only(pinned), only(new))
            assert is_looser or not tells_more_apart(pinned, new), (pinned, new)
            if is_looser:
                refused += tells_more_apart(pinned, new)
            else:
                followed += encodings(new) != encodings(pinned)
                assert not tells_more_apart(first, new), (first, new)
                pinned = new
    assert followed > 100
    assert refused > 100, "the search must be able to find a loosening"


def grants(policy, cost, spends):
    account = Account()
    for spend in spends:
        account.charge(charge_for(spend.cost))
    return Meter(policy, cost).check(account, spends, now=0) is None


def test_what_is_not_looser_grants_nothing_new_after_any_history():
    rng = random.Random(1)
    granted = caught = 0
    for _ in range(1500):
        old = random_policy(rng)
        new = random_edit(rng, old)
        is_looser = loosens(old, new)
        for _ in range(2 if is_looser else 25):
            ages = sorted(rng.randrange(110 * HOUR) for _ in range(rng.randrange(5)))
            spends = [Spend(-age, random_cost(rng)) for age in ages]
            cost = random_cost(rng, [use.name for use in new.purposes or ()] or [None])
            if grants(new, cost, spends):
                as_before = cost if old.purposes else replace(cost, purpose=None)
                is_new = not grants(old, as_before, spends)
                assert is_looser or not is_new, (old, new, spends, cost)
                granted += not is_looser
                caught += is_new
    assert granted > 300
    assert caught > 50, "the search must be able to find a loosening"


def test_the_command_exits_1_only_if_something_is_looser(cli, tmp_path):
    old, new = tmp_path / "old.yaml", tmp_path / "new.yaml"
    old.write_text(TEXT)
    new.write_text(TEXT.replace("30d", "7d"))
    looser = cli("policy", "diff", old, new, "--json")
    assert looser.returncode == 1
    assert json.loads(looser.stdout)["changes"] == [
        {
            "effect": "looser",
            "message": "metrics.age.per_value: private_bits goes from 2 in 30d to 2 in 7d",
        }
    ]
    tighter = cli("policy", "diff", new, old)
    assert (tighter.returncode, tighter.stdout.split()[0]) == (0, "tighter")
