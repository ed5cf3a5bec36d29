"""Error and coverage, on seeded draws. The full figures come from `benchmarks.accuracy`."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.accuracy.data import read_column
from benchmarks.accuracy.headline import ROWS
from benchmarks.accuracy.measure import measure
from protocol.estimators import Setting
from protocol.estimators.answers import Answers
from protocol.estimators.intervals import weighted_sum
from protocol.simulation.accuracy import simulate
from protocol.simulation.vectorised import run_once
from tests.support.estimating import ages, colours, numbers, pairs, query_of, simulated

RNG = np.random.default_rng(7)
AGES = ages(4000, RNG)
WIDE = 2**32 - 1


def once(population, **options):
    setting = Setting(query_of(population, **options), population.domains, len(population))
    return run_once(setting, population.grids, np.random.default_rng(1))


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.name)
def test_the_headline_errors_are_met(row, shared):
    for method, ceiling in row.ceilings.items():
        repeat = 10 if row.case.clients > 10_000 else 20
        found = measure(row.case, shared / "data", repeat, method=method)
        assert found.nrmse <= ceiling
        assert found.coverage >= 0.85


@pytest.mark.parametrize("alpha", [0.0, 1.0])
@pytest.mark.parametrize("keep", [1.0, 0.5])
def test_the_variance_on_fresh_draws_is_lemma_1(alpha, keep):
    clients, repeat, rng = 400, 500, np.random.default_rng(3)
    population = numbers(np.minimum(AGES // 8, 7), high=7)
    query = query_of(population, method="weighted", alpha=alpha)
    setting = Setting(query, population.domains, clients, int(keep * 10**6))
    draws = (population.sample(clients, rng).grids for _ in range(repeat))
    estimates = np.array([run_once(setting, grids, rng).estimate for grids in draws])

    [grid], bits = population.grids, np.arange(3)
    means = (grid[:, None] >> bits & 1).mean(axis=0)
    shares = 2 ** (alpha * bits) / (2 ** (alpha * bits)).sum()
    each = means * (1 - means) + (1 / keep**2 - 1) / 4
    lemma = (4**bits * each / shares).sum() / clients
    assert estimates.var() == pytest.approx(lemma, rel=0.2)
    assert abs(estimates.mean() - grid.mean()) < 4 * np.sqrt(lemma / repeat)


@pytest.mark.parametrize(
    ("reports", "ones", "widths", "truth"),
    [
        ([40, 40], [1, 0], [1e8, 9e15], 8e5),  # One such answer comes one time in four,
        ([14, 16], [14, 1], [1e3, 1e6], 5e3),  # and here one time in sixteen.
    ],
)
def test_one_answer_in_a_wide_band_proves_little(reports, ones, widths, truth):
    answers = replace(Answers.none(2), reports=np.array(reports), ones=np.array(ones))
    assert weighted_sum(answers, np.array(widths), 1.0).low < truth


def test_one_cell_gets_wilsons_interval():
    counts = np.array([40.0]), np.array([3.0]), np.zeros(1)
    answers = Answers(*counts, np.zeros((2, 0), int), np.zeros(0), *np.zeros((2, 1)))
    span = weighted_sum(answers, np.ones(1), 1.0, z=1.96)
    assert span == pytest.approx((0.075, 0.02584, 0.19865), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("population", "options"),
    [
        (numbers(AGES[:200]), {}),
        (numbers(AGES[:200], high=WIDE), {}),
        (numbers(AGES[:100], high=WIDE), {"method": "weighted"}),
        (numbers(AGES[:400]), {"dropouts": 0.5}),
        (numbers(AGES), {"dropouts": 0.3, "epsilon": "0.5"}),
        (numbers(AGES), {"method": "adaptive", "device_chosen": True, "caching": False}),
        (numbers(AGES, high=4095), {"squash": 1.0, "epsilon": "2"}),
        (numbers(AGES - 30, -500, 500), {"method": "weighted", "signed": "shift"}),
        (numbers(AGES / 100 - 1, -2, 2, "0.01"), {"method": "adaptive"}),
        (numbers(AGES), {"method": "dithering", "epsilon": "1"}),
        (numbers(AGES), {"method": "piecewise", "epsilon": "1"}),
        (numbers(AGES), {"method": "laplace", "epsilon": "1", "stat": "sum"}),
        (numbers(AGES[:1000]), {"stat": "variance"}),
        (numbers(AGES[:1000]), {"stat": "kurtosis"}),
        (numbers(AGES, high=WIDE), {"stat": "quantile", "q": 0.95}),
        (colours(1000, RNG), {"epsilon": "2"}),
        (pairs(AGES[:2000], AGES[:2000]), {"stat": "kendall"}),
    ],
    ids=lambda each: " ".join(map(str, each.values())) if isinstance(each, dict) else len(each),
)
def test_intervals_cover(population, options):
    assert simulated(population, 30, **options).coverage >= 0.86


def test_intervals_allow_for_bits_that_move_together():
    # All of a client's bits are equal, so eight of them say no more than one does.
    population = numbers(255 * (RNG.random(6000) < 0.5), high=255)
    options = {"method": "uniform", "dropouts": 0.9}
    one, eight = (simulated(population, 30, bits_per_client=k, **options) for k in (1, 8))
    assert eight.coverage >= 0.9
    assert eight.half_width > 0.5 * one.half_width


@pytest.mark.parametrize("value", [0, 77, 1024])
def test_constant_data_is_found_exactly(value):
    population = numbers(np.full(5000, value), high=WIDE)
    assert [once(population, method=m).estimate for m in ("auto", "adaptive")] == [value, value]


@pytest.mark.parametrize(
    ("file", "column", "low"),
    [("census-kdd.csv", "capital_gains", 0), ("bank.csv", "balance", -WIDE)],
)
def test_auto_beats_adaptive_on_heavy_tails_and_both_cover(shared, file, column, low):
    population = numbers(read_column(shared / "data" / file, column), low, WIDE)
    auto = simulated(population, 20, clients=10_000)
    adaptive = simulated(population, 40, clients=10_000, method="adaptive")
    assert auto.rmse < adaptive.rmse
    assert min(auto.coverage, adaptive.coverage) >= 0.9


@pytest.mark.parametrize("bits", [1, 4])
def test_no_one_device_sets_the_range(bits):
    # In so small a cohort the liar often lands in the round that looks at every magnitude.
    population = numbers(AGES[:700], high=WIDE)
    found = simulated(population, 40, liars=1, bits_per_client=bits)
    assert max(found.clipped_at) < 5000
    assert found.nrmse < 0.2


def test_the_share_above_the_cap_is_bounded_even_if_the_policy_clips():
    for method in "auto", "adaptive", "rounding":
        estimate = once(numbers(AGES, high=31), method=method)
        assert estimate.clipped_at == 31
        assert (AGES > 31).mean() <= estimate.share_above < 1


def test_notes_warn_of_a_heavy_tail_and_of_a_low_max_and_not_otherwise():
    def notes(population):
        return " ".join(once(population).notes)

    assert "heavy tail" in notes(numbers(RNG.lognormal(3, 2, 10_000).round(), high=WIDE))
    assert "policy's max" in notes(numbers(AGES, high=50))
    assert not notes(numbers(AGES))


def test_a_mean_by_thresholds_gives_quantiles_for_free():
    quantiles = once(numbers(AGES)).quantiles
    assert len(quantiles) == 3
    for each in quantiles:
        low, high = each.interval
        assert high - 30 < low <= np.quantile(AGES, each.q) <= high


def test_kendalls_exact_value_is_tau_b():
    x, y = RNG.integers(0, 6, 300), RNG.integers(0, 40, 300)
    population = pairs(x, x + y)
    sx, sy = (np.sign(each[:, None] - each) for each in (x, x + y))
    tau_b = (sx * sy).sum() / np.sqrt(np.abs(sx).sum() * np.abs(sy).sum())
    found = simulate(query_of(population, stat="kendall"), population, repeat=1)
    assert found.truth == pytest.approx(tau_b)
