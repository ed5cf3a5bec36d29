import numpy as np
import pytest

from ledger.errors import InputError
from protocol.simulation.collection import Traffic
from protocol.strata import check_collectable, conclude
from tests.strata.collecting import WIDE, collected, holds, in_order, says, setting_of
from tests.support.estimating import colours, numbers, pairs, query_of


@pytest.mark.parametrize("direction", [1, -1])
def test_a_mean_is_unbiased_when_arrivals_are_sorted(years, direction):
    result = in_order(numbers(np.sort(years)[::direction]), 4)
    assert result.nrmse < 0.006
    assert result.coverage_unclipped == 1
    assert result.half_width < 0.035 * result.truth


def test_later_rounds_are_placed_by_earlier_ones(years):
    population = numbers(years / 8)
    placed, blind = (
        in_order(population, 1, arrivals="shuffled", query={"method": method}).half_width
        for method in ("threshold", "rounding")
    )
    assert placed < 0.8 * blind


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"stat": "sum"}, 0.02),
        ({"stat": "variance"}, 0.06),
        ({"stat": "std", "raw": True}, 0.1),
        ({"stat": "moment", "order": 3}, 0.3),
        ({"stat": "skewness"}, 0.3),
        ({"stat": "kurtosis"}, 0.1),
        ({"stat": "geomean"}, 0.03),
        ({"stat": "logproduct"}, 0.02),
        ({"stat": "median"}, 0.1),
        ({"stat": "quantile", "q": 0.9}, 0.1),
        ({"stat": "histogram"}, 0.05),
        ({"bits_per_client": 4}, 0.01),
        ({"epsilon": "2"}, 0.08),
        ({"method": "adaptive"}, 0.02),
        ({"method": "weighted"}, 0.02),
        ({"method": "uniform"}, 0.02),
        ({"method": "optimal"}, 0.02),
        ({"method": "dithering"}, 0.02),
        ({"stat": "variance", "method": "adaptive"}, 0.2),
    ],
    ids=str,
)
def test_each_statistic_of_sorted_arrivals(years, options, error):
    result = in_order(numbers(np.sort(years)), 2, query=options)
    assert result.nrmse < error
    assert result.coverage_unclipped == 1


@pytest.mark.parametrize("stat", ["covariance", "correlation", "kendall"])
def test_two_metrics_that_drift(years, stat):
    rng = np.random.default_rng(1)
    other = years / 2 + rng.normal(30, 8, len(years))
    order = np.argsort(years + rng.normal(0, 40, len(years)))
    result = in_order(pairs(years[order], other[order]), 2, query={"stat": stat})
    assert result.nrmse < 0.25
    assert result.coverage_unclipped == 1
    assert result.half_width < 0.6 * result.truth


@pytest.mark.parametrize("options", [{}, {"epsilon": "1"}, {"bits_per_client": 2}], ids=str)
def test_shares_when_each_category_comes_in_turn(options):
    population = colours(6000, np.random.default_rng(0))
    population.grids[0].sort()
    result = in_order(population, 3, query=options)
    assert result.rmse < 0.03
    assert result.coverage_unclipped > 0.85
    assert result.method == ("hadamard" if "epsilon" in options else "direct")


def test_a_vector(years):
    result = in_order(numbers(np.sort(np.column_stack([years, 2 * years]), axis=0), high=255), 2)
    assert result.nrmse < 0.03
    assert result.coverage_unclipped == 1


def test_a_trimmed_mean_survives_liars_in_a_wide_range(years):
    population, lying = numbers(years, high=WIDE), Traffic(liars=60)
    result = collected(population, query={"trim": 0.1}, traffic=lying).conclusion.overall
    truth = years.clip(*np.quantile(years, [0.1, 0.9])).mean()
    assert result.estimate == pytest.approx(truth, rel=0.06)
    assert result.trim == 0.1


def test_strata_are_weighted_by_grants_not_by_who_answered():
    # Most of the later devices, which all hold 100, are granted and never answer.
    population = numbers(np.repeat([0, 100], 3000))
    early, late = (
        collected(numbers(np.full(3000, value)), traffic=Traffic(dropouts)).strata
        for value, dropouts in ((0, 0), (100, 0.6))
    )
    mean = conclude(setting_of(population), early + late).overall
    assert mean.estimate == pytest.approx(50, abs=2)
    answered = sum(stratum.tally.reports for stratum in late)
    total = conclude(setting_of(population, stat="sum"), early + late).overall
    assert total.estimate == pytest.approx(100 * answered, rel=0.05)
    assert says(total, f"{3000 + answered:,} devices that answered")


@pytest.mark.parametrize(
    "traffic",
    [
        Traffic(forecast=25),
        Traffic(forecast=1 / 3),
        Traffic(late=True, lanes=4),
        Traffic(longest=500),
    ],
    ids=["too high", "too low", "late", "cut short"],
)
def test_few_bits_are_lost_whatever_the_traffic(years, traffic):
    result = in_order(numbers(np.sort(years)), 1, traffic=traffic)
    assert result.used > 0.98
    assert result.nrmse < 0.02
    assert result.coverage_unclipped == 1


def test_a_round_that_was_not_used_widens_the_interval(years):
    values = np.r_[np.sort(years)[:2000], np.full(90, 127)]
    result = collected(numbers(values), traffic=Traffic(forecast=0.01, longest=2000)).conclusion
    assert result.used == 2000
    assert holds(result.overall, values.mean())
    assert says(result.overall, "90 devices came in rounds that had under 100 reports")


def test_no_arrivals_give_no_estimate(years):
    result = conclude(setting_of(numbers(years)), [], segments=2, baseline=0, prior=b"kept")
    assert (result.overall.estimate, result.used, result.prior) == (None, 0, b"kept")
    assert says(result.overall, "Collect for longer")


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"device_chosen": True}, "--device-chosen"),
        ({"caching": False}, "--no-caching"),
        ({"delta": 0.5}, "--delta"),
        ({"squash": 2}, "--squash"),
    ],
)
def test_options_that_strata_cannot_keep_are_refused(years, options, flag):
    population = numbers(years)
    with pytest.raises(InputError, match=f"{flag}.*drop it"):
        check_collectable(query_of(population, **options), population.domains)
