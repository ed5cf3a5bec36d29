"""Estimates under `tally_epsilon` and under a helper, on seeded draws."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from ledger.errors import InputError
from protocol.aggregation import noise
from protocol.estimators.answers import Answers
from protocol.estimators.evidence import surprise
from protocol.estimators.intervals import weighted_sum
from protocol.round_plan import Block, Cell, RoundPlan, deal
from protocol.simulation.accuracy import setting_for, simulate
from protocol.simulation.arrivals import simulate_collection
from protocol.simulation.release import laplace, released
from protocol.simulation.vectorised import true_bits
from protocol.wire.questions import Above, Value
from tests.support.estimating import ages, colours, numbers, query_of

RNG = np.random.default_rng(11)
AGES = ages(6000, RNG)
NARROW, WIDE = numbers(AGES), numbers(AGES, high=2**32 - 1)


def noisy(population, repeat, tally_epsilon=1, helper=False, **options):
    policy = {"tally_epsilon": tally_epsilon, "helper": helper}
    return simulate(query_of(population, **options), population, repeat=repeat, seed=1, **policy)


@pytest.mark.parametrize(
    ("population", "options", "most"),
    [
        (NARROW, {}, 0.015),
        (WIDE, {}, 0.025),
        (WIDE, {"bits_per_client": 3, "helper": True}, 0.02),
        (WIDE, {"method": "adaptive"}, 0.05),
        (WIDE, {"stat": "median"}, 0.07),
        (NARROW, {"stat": "variance"}, 0.08),
    ],
)
def test_the_range_is_found_and_the_interval_holds(population, options, most):
    found = noisy(population, 12, **options)
    assert found.nrmse < most and found.coverage >= 0.8


def test_shares_are_covered_where_the_noise_is_most_of_the_error():
    found = noisy(colours(3000, RNG), 40, tally_epsilon="0.05", method="direct")
    assert found.coverage >= 0.92 and found.half_width < 3 * found.rmse


def test_a_collection_finds_its_range_and_covers_each_segment():
    found = simulate_collection(
        query_of(WIDE), WIDE, segments=np.arange(len(WIDE)) % 2, repeat=8, seed=1, tally_epsilon=1
    )
    assert all(each.nrmse < 0.06 and each.coverage >= 0.85 for each in found.segments)


def cell(reports, ones, variance):
    reports, ones, variance = np.array([[reports], [ones], [variance]])
    return replace(Answers.none(1), reports=reports, ones=ones, tally_noise=variance)


def test_a_pooled_cell_has_the_noise_of_each_round():
    pooled = cell(500, 0, 200.0) + cell(500, 0, 200.0)
    assert weighted_sum(pooled, np.ones(1), 1.0, z=2).low == pytest.approx(-2 * 20 / 1000)


def test_a_count_far_below_zero_does_not_prove_a_share_of_zero():
    assert weighted_sum(cell(1000, -30, 50.0), np.ones(1), 1.0).within(0, 1).high > 0.014


@pytest.mark.parametrize("epsilon", [0.2, 1, 3])
def test_noise_alone_reaches_any_evidence_no_more_often_than_that_claims(epsilon):
    counts = np.arange(1.0, 200)
    variance = noise.variance(round(epsilon * 10**6), 1)
    evidence = surprise(np.full(199, 1000.0), counts, np.full(199, variance), 1e-9)
    log_chance = -epsilon * counts - math.log1p(math.exp(-epsilon))
    assert (log_chance <= -evidence).all() and evidence[-1] > 0.8 * epsilon * counts[-1]


def test_simulated_noise_is_that_of_the_aggregators():
    randbelow = random.Random(0).randrange
    real = np.array([noise.draw(10**6, 2, randbelow) for _ in range(5000)])
    twin = laplace(noise.variance(10**6, 2), 5000, np.random.default_rng(0))
    for size in range(-4, 5):
        assert (twin <= size).mean() == pytest.approx((real <= size).mean(), abs=0.03)


def test_a_simulated_helper_has_devices_draw_and_withholds_rare_lists_of_cells():
    cells = tuple(Cell(Above(Value(), 0), 100) for _ in range(3))
    rng, slots = np.random.default_rng(0), np.arange(200)
    dealt = deal(RoundPlan((Block(200, cells, (195, 105, 100)),), 2), rng)
    asked = dealt, NARROW.domains, [np.full(200, 50)], slots, np.zeros_like(slots)
    assert len({true_bits(*asked, rng).sum() for _ in range(5)}) > 1
    setting = setting_for(query_of(NARROW, bits_per_client=2), NARROW, 100, 10, helper=True)
    tally = released(setting, dealt, slots, true_bits(*asked, rng), np.zeros_like(slots), rng)
    assert [each.reports for each in tally.cells] == [195, 100, 95] and not tally.pairs


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"tally_epsilon": "0.0001"}, "needs 70,711 clients"),
        ({"tally_epsilon": "nan"}, "give a number from"),
        ({"method": "dithering"}, "sum of the devices' thresholds"),
        ({"method": "laplace", "epsilon": "1"}, "no bits for a helper"),
    ],
)
def test_what_could_say_nothing_is_refused(options, reason):
    with pytest.raises(InputError, match=reason):
        noisy(NARROW, 1, **options)
