import numpy as np
import pytest

from protocol.simulation.collection import Traffic
from protocol.strata import Outlook, Stratum, plan_round
from tests.strata.collecting import WIDE, collected, holds, in_order, says, setting_of
from tests.support.estimating import numbers


def wide(values):
    return numbers(values, high=WIDE)


@pytest.fixture(scope="module")
def prior(years):
    return collected(wide(years)).conclusion.prior


def test_range_finding_arrivals_are_left_out_only_if_they_are_like_the_rest(years):
    steady = collected(wide(years)).conclusion
    assert steady.overall.estimate == pytest.approx(years.mean(), rel=0.04)
    assert says(steady.overall, "lets the others stand for them")
    assert steady.used < len(years)
    falling = collected(wide(np.sort(years)[::-1])).conclusion.overall
    assert says(falling, "may not be like the others")
    assert holds(falling, years.mean())


@pytest.mark.parametrize("options", [{}, {"epsilon": "3"}], ids=str)
def test_values_that_come_late_and_far_outside_the_window_are_seen(years, options):
    values = np.r_[years[:5000], np.full(1000, 3000)]
    result = in_order(wide(values), 3, query=options)
    assert result.coverage_unclipped == 1


def test_a_minority_after_nothing_but_zeros_is_seen():
    values = np.r_[np.zeros(5500), np.random.default_rng(0).lognormal(7, 1, 500)]
    assert in_order(numbers(values, high=60_000), 3).coverage_unclipped == 1


def test_values_close_together_far_from_zero():
    result = in_order(wide(np.random.default_rng(0).normal(1e6, 50, 6000)), 2)
    assert result.nrmse < 0.003
    assert result.coverage_unclipped == 1


def test_a_blind_round_that_runs_on_is_doubtful_not_wrong(years):
    assert in_order(wide(years), 4, traffic=Traffic(forecast=0.01)).coverage_unclipped == 1


def test_rounds_owe_nothing_to_values_or_to_what_a_prior_holds(years, prior):
    def shown(values, prior):
        strata = collected(wide(values), prior=prior).strata
        return [(s.design.size, s.design.least_next, s.design.awaited, s.granted) for s in strata]

    assert shown(years, None) == shown(np.sort(years) ** 4, None)
    assert shown(years, prior) == shown(years * 1000, prior) == shown(years, b"damaged")


def test_rounds_to_which_nobody_came_change_no_plan(years):
    setting, outlook = setting_of(wide(years), stat="histogram"), Outlook((0,), (6000,), 1)
    first = plan_round(setting, [], [], outlook, None)
    assert plan_round(setting, [Stratum(first, (0,), None)] * 20, [], outlook, None) == first


def test_a_prior_makes_a_wide_range_as_good_as_a_tight_one(years, prior):
    tight, loose = (
        collected(population, prior=given).conclusion
        for population, given in ((numbers(years), None), (wide(years), prior))
    )
    assert np.ptp(loose.overall.interval) < 1.15 * np.ptp(tight.overall.interval)
    assert loose.used == len(years)
    assert not says(loose.overall, "moved far")
    assert len(prior) < 120


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_jump_overnight_is_followed_and_named(years, factor):
    yesterday = collected(wide(years * 10)).conclusion.prior
    values = np.rint(years * 10 * factor)
    first = collected(wide(values), prior=yesterday).conclusion
    assert says(first.overall, "moved far")
    assert holds(first.overall, values.mean())
    assert first.overall.estimate == pytest.approx(values.mean(), rel=0.08)
    second = collected(wide(values), prior=first.prior).conclusion.overall
    assert not says(second, "moved far")
    assert np.ptp(second.interval) < 0.08 * values.mean()


def test_a_histogram_keeps_its_bins_from_one_period_to_the_next(years):
    prior, edges = None, []
    for seed in range(3):
        result = collected(wide(years), seed=seed, query={"stat": "histogram"}, prior=prior)
        prior = result.conclusion.prior
        edges.append(result.conclusion.overall.edges)
    assert edges[1] == edges[2]
    assert edges[2][-1] < 300
