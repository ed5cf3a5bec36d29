from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.budget.cost import Cost, Noise, Spent
from ledger.errors import InputError
from tests.support.ledgers import policy


@pytest.mark.parametrize(
    ("asked", "keep", "epsilon"),
    [
        ({}, 1_000_000, None),
        ({"keep": "0.5"}, 500_000, 1_098_613),
        ({"keep": 0.1}, 100_000, 200_671),
        ({"keep": "0.5000009"}, 500_000, 1_098_613),
        ({"keep": 1}, 999_999, 14_508_658),
        ({"keep": "0.000001"}, 1, 3),
        ({"epsilon": 2}, 761_594, 2_000_000),
        ({"epsilon": 0.1}, 49_958, 100_000),
        ({"epsilon": "1e-3"}, 499, 1000),
        ({"epsilon": "0.1000001"}, 49_958, 100_001),
        ({"epsilon": 50}, 999_999, 50_000_000),
        ({"epsilon": 1000}, 999_999, 1_000_000_000),
    ],
)
def test_noise_is_rounded_against_the_asker(asked, keep, epsilon):
    assert Noise.of(**asked) == Noise(keep, epsilon)


@pytest.mark.parametrize("measure", ["epsilon", "keep"])
@pytest.mark.parametrize(
    "amount",
    [
        1e-12,
        "0.0000009",
        0,
        -1,
        float("nan"),
        float("inf"),
        "sNaN",
        "two",
        "1e-999999999",
        1001,
        True,
    ],
)
def test_no_spend_is_free(measure, amount):
    with pytest.raises(InputError, match=measure):
        Noise.of(**{measure: amount})


@pytest.mark.parametrize(
    "asked", [{"epsilon": "0.000001"}, {"keep": "1.5"}, {"epsilon": 1, "keep": 0.5}]
)
def test_noise_that_makes_no_sense_is_bad_input(asked):
    with pytest.raises(InputError):
        Noise.of(**asked)


@given(st.integers(3, 20_000_000))
def test_the_epsilon_charged_always_covers_the_noise_used(millionths):
    noise = Noise.of(epsilon=Decimal(millionths) / 10**6)
    assert noise.epsilon == millionths
    assert (Decimal(10**6 + noise.keep) / (10**6 - noise.keep)).ln() * 10**6 <= millionths


def test_the_information_bound_is_one_less_the_entropy():
    assert Noise.of(keep="0.5").information_bound == pytest.approx(0.188722, abs=1e-6)
    assert Noise().information_bound == 1


def test_a_cost_shows_on_every_meter():
    cost = Cost.of(policy(), ["height", "age", "age"], bits=3, keep="0.5", public_bits=40)
    assert cost.metrics == ("age", "height")
    assert cost.spent() == Spent(3, Decimal("1.5"), Decimal("3.295839"), 40)


def test_max_epsilon_is_the_noise_when_none_is_asked_for():
    capped = policy(metric="max_epsilon: 2")
    assert Cost.of(capped, ["age", "height"]).noise == Noise.of(epsilon=2)
    assert Cost.of(capped, "age", keep="0.5").noise.keep == 500_000
    assert Cost.of(capped, "height").noise == Noise()


@pytest.mark.parametrize(
    "cost",
    [
        Cost(("age",), bits=0),
        Cost(("age",), bits=-1),
        Cost(("age",), bits=1.5),
        Cost(("age",), bits=4097),
        Cost(("age",), public_bits=-1),
        Cost(()),
        Cost(("age", "age")),
        Cost(("\x1b[2J",)),
        Cost(("age",), purpose=""),
        Cost(("age",), noise=Noise(500_000, 1_098_612)),
        Cost(("age",), noise=Noise(500_000, None)),
        Cost(("age",), noise=Noise(1_000_000, 5)),
        Cost(("age",), noise=Noise(0, 5)),
    ],
)
def test_a_cost_made_by_hand_cannot_understate_itself(cost):
    with pytest.raises(InputError):
        cost.validate()


def test_a_bit_without_noise_has_no_bound_on_epsilon():
    assert Cost(("age",), bits=2).spent() == Spent(2, 2, None, 0)


@pytest.mark.parametrize("terms", [{"bits": 0}, {"purpose": 7}, {"purpose": "x" * 201}])
def test_a_cost_is_checked_as_it_is_made(terms):
    with pytest.raises(InputError):
        Cost.of(policy(), "age", **terms)


def test_terms_at_the_very_limits_are_taken():
    cost = Cost.of(policy(), ["x", "x" * 200], keep="0.999999".ljust(80, "0"))
    assert cost.noise.keep == 999_999


@pytest.mark.parametrize("keep", ["0", "0.5".ljust(81, "0")])
def test_zero_or_an_overlong_amount_is_told_the_range(keep):
    with pytest.raises(InputError, match="above 0 and at most 1,"):
        Noise.of(keep=keep)
