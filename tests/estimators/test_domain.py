import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ledger.errors import InputError
from ledger.formats.policy import Budget, Metric
from protocol.wire.domain import Domain

MONEY = Domain.between("balance", "-100", "100", "0.01", missing="5")


class Hostile(float):
    def __str__(self):
        raise RuntimeError("secret")


@pytest.mark.parametrize(
    ("raw", "point"),
    [
        (0, 10_000),
        (0.1, 10_010),
        (np.float32(0.07), 10_007),
        (np.int8(-3), 9_700),
        (True, 10_100),
        (Fraction(1, 4), 10_025),
        ("12.34", 11_234),
        (Decimal("0.005"), 10_000),
        (Decimal("0.015"), 10_002),
        (Decimal("0.00500000000000000000000000000000001"), 10_001),
        (Decimal("1e-999999999"), 10_000),
        (Decimal("1e999999999"), 20_000),
        (10**400, 20_000),
        (-math.inf, 0),
        *[(absent, 10_500) for absent in (None, math.nan, Decimal("sNaN"), "n/a", [1], 1j)],
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_number_goes_to_the_nearest_step_in_range(raw, point):
    assert MONEY.encode(raw) == point


def test_a_value_that_raises_counts_as_missing():
    assert MONEY.encode(Hostile(1)) == MONEY.encode(None)


def test_the_widest_grid_is_exact():
    domain = Domain.between("x", -(2**52), 2**52)
    assert [domain.encode(2**52 - n) for n in (-1, 0, 1)] == [2**53, 2**53, 2**53 - 1]


def test_without_a_stand_in_a_missing_value_is_the_first():
    assert Domain.between("x", 18, 99).encode(None) == 0
    assert Domain.among("x", ["a", "b"]).encode(math.nan) == 1


def test_an_unlisted_category_matches_none():
    metric = Metric("os", (Budget(None, 1),), categories=("ios", "android"), missing="android")
    assert list(map(Domain.of(metric).encode, ["ios", "android", "beos", None])) == [1, 2, 0, 2]


def test_a_vector_always_has_its_length():
    domain = Domain.between("x", 0, 9, length=3, missing="7")
    assert domain.encode(np.array([1, 20, math.nan, 4])) == (1, 9, 7)
    assert domain.encode([2]) == (2, 7, 7)
    assert domain.encode("123") == domain.encode(np.array(5)) == (7, 7, 7)


@settings(max_examples=50)
@given(
    st.recursive(
        st.none() | st.floats() | st.decimals() | st.text() | st.binary(), st.lists, max_leaves=3
    )
)
def test_encoding_has_an_answer_for_anything(raw):
    for domain in MONEY, Domain.among("x", ["a"]), Domain.between("x", 0, 9, length=2):
        assert all(0 <= point <= domain.steps for point in np.ravel(domain.encode(raw)))


@pytest.mark.parametrize("ends", [(5, 5), (9, 0), (0, 1, 0), (0, 2**53 + 1), ("x", 1), (0, "inf")])
def test_a_range_with_no_grid_is_refused(ends):
    with pytest.raises(InputError, match="resolution"):
        Domain.between("x", *ends)
