"""Means whose weight lies with a few, intervals for the whole range, and trimmed means."""

import numpy as np
import pytest

from protocol.estimators import Estimate, Setting, describe
from protocol.estimators.answers import Answers
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.intervals import Span
from protocol.estimators.notes import mean_notes
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target
from tests.support.estimating import ages, numbers, pairs, query_of, simulated

RNG = np.random.default_rng(11)
AGES = ages(5000, RNG)
WIDE = 2**32 - 1


def with_a_few(share, few, rest, count=10_000):
    return np.where(RNG.random(count) < share, RNG.normal(*few, count), RNG.normal(*rest, count))


@pytest.mark.parametrize(
    "population",
    [
        numbers(with_a_few(0.06, (4000, 300), (80, 10)), high=10_000),
        numbers(with_a_few(0.08, (-3000, 500), (20, 5)), -10_000, 10_000),
        numbers(with_a_few(0.07, (1500, 400), (0, 0)), high=20_000),
    ],
    ids=["far above", "far below", "the rest are zero"],
)
def test_under_noise_a_far_minority_is_found_and_counted(population):
    found = simulated(population, 10, epsilon="2")
    assert np.median(np.abs(np.array(found.estimates) / found.truth - 1)) < 0.25
    assert found.coverage_unclipped >= 0.8


def test_under_noise_an_empty_range_is_not_counted():
    found = simulated(numbers(AGES, high=WIDE), 6, epsilon="2")
    assert max(found.clipped_at) < 300
    assert simulated(numbers(np.zeros(5000), high=20_000), 6, epsilon="2").rmse < 0.1


# One client in a thousand is at the top of the range: too few to find, enough to rule the result.
HIDDEN = np.r_[AGES[:2997], [10**7] * 3]


@pytest.mark.parametrize(
    ("population", "options"),
    [
        *(
            (numbers(HIDDEN, high=10**7), options)
            for options in (
                {},
                {"epsilon": "2"},
                {"method": "adaptive"},
                {"stat": "sum"},
                {"stat": "std"},
                {"stat": "moment", "order": 3},
                {"stat": "moment", "order": 4},
                {"stat": "kurtosis"},
            )
        ),
        (numbers(-HIDDEN, -(10**7), 0), {}),
        (numbers(np.column_stack([HIDDEN, HIDDEN]), high=10**7), {}),
        (pairs(HIDDEN, HIDDEN, high=10**7), {"stat": "covariance"}),
    ],
    ids=lambda each: " ".join(map(str, each.values())) if isinstance(each, dict) else "",
)
def test_the_unclipped_interval_holds_what_the_other_cannot_see(population, options):
    found = simulated(population, 3, **options)
    assert found.coverage_unclipped < 1
    assert found.coverage_whole_range == 1


def test_the_intervals_are_one_where_nothing_is_clipped():
    for options in {"find_range": False}, {"stat": "median"}, {"stat": "histogram"}:
        found = simulated(numbers(AGES, high=1023), 1, **options)
        assert found.intervals_unclipped == found.intervals


def test_the_headline_says_when_clipping_may_matter():
    def headline(most):
        numbers = {"estimate": 34.0, "interval": (33.0, 35.0), "interval_unclipped": (33.0, most)}
        caps = {"clipped_below": 0.0, "clipped_at": 95.0}
        return describe(Estimate(stat="mean", method="threshold", **numbers, **caps))[0]

    assert headline(35.1) == "mean by threshold: 34 (95% interval 33 to 35)"
    assert headline(900.0).endswith("clipped to between 0 and 95; unclipped, it may be 33 to 900")


@pytest.mark.parametrize(("ones", "said"), [(100, "About 5% of clients"), (1, "at most 0.4")])
def test_a_share_beyond_the_cap_is_called_measured_only_if_it_was(ones, said):
    population = numbers(AGES, high=1000)
    setting = Setting(query_of(population), population.domains, 10_000)
    counts = np.array([2000.0, 2000.0]), np.array([ones, ones], float), np.zeros(2)
    answers = Answers(*counts, np.zeros((2, 0), int), np.zeros(0), *np.zeros((2, 2)))
    sketch = Sketch.blank(setting, Target.of(population.domains[0]))
    sketch = sketch.including(np.array([90.0, 100.0]), np.array([99.0, 200.0]), answers)
    [note] = mean_notes("x", Mean(Span(1, 0, 2), sketch.window(0, 100)), float, 1000)
    assert said in note
    assert ("measured" in note) == (ones > 1)


def test_the_truth_of_a_trimmed_mean_caps_that_share_at_each_end():
    population = numbers(np.repeat([0, 10, 20, 30, 1000], [29, 1, 40, 1, 29]), high=1000)
    assert simulated(population, 1, trim=0.29).truth == pytest.approx(20)
    assert simulated(population, 1, trim=0.28).truth == pytest.approx(298.4)


@pytest.mark.parametrize("options", [{"trim": 0.02}, {"trim": 0.05, "epsilon": "2"}])
def test_one_percent_of_liars_cannot_ruin_a_trimmed_mean(options):
    assert simulated(numbers(AGES, high=WIDE), 8, liars=50, **options).nrmse < 0.1


@pytest.mark.parametrize("trim", [0.01, 0.2])
def test_a_trimmed_means_interval_holds_it(trim):
    found = simulated(numbers(RNG.lognormal(5, 1.2, 5000), high=WIDE), 10, trim=trim)
    assert found.coverage >= 0.9
    assert found.nrmse < 0.1
