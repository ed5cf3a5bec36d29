import numpy as np
import pytest
from msgspec.structs import replace

from ledger.errors import InputError
from protocol.simulation.accuracy import setting_for
from protocol.simulation.collection import Traffic, collect_once
from protocol.simulation.experiment import plan_experiment
from protocol.strata import conclude, fewest_arrivals
from tests.strata.collecting import WIDE, collected, holds, in_order, says, setting_of
from tests.support.estimating import ages, colours, numbers, query_of


def shuffled(sizes):
    return np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))


@pytest.mark.parametrize("high", [127, WIDE])
def test_segments_that_come_at_different_hours(years, high):
    rng = np.random.default_rng(0)
    segments = np.clip(np.linspace(0, 4, len(years)) + rng.normal(0, 0.4, len(years)), 0, 3).astype(
        int
    )
    result = in_order(
        numbers(years * (1 + segments) / 4, high=high), 2, segments=segments, baseline=0
    )
    assert [each.coverage_unclipped for each in (result, *result.segments)] == [1] * 5
    assert [each.difference_coverage for each in result.segments] == [None, 1, 1, 1]
    assert result.segments[3].difference_found == 1


def test_many_small_segments_lose_no_bits():
    segments = shuffled([200] * 100)
    values = ages(len(segments), np.random.default_rng(1))
    result = collected(numbers(values), segments=segments, baseline=0).conclusion
    assert result.used == len(values)
    held = [
        holds(each.estimate, values[segments == n].mean()) for n, each in enumerate(result.segments)
    ]
    assert np.mean(held) > 0.93


def test_an_a_a_test_seldom_finds_a_difference():
    found = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        options = {"segments": rng.integers(5, size=1500), "baseline": 0, "seed": seed}
        segments = collected(numbers(ages(1500, rng)), **options).conclusion.segments
        found += [
            low > 0 or high < 0 for low, high in (s.difference_interval for s in segments[1:])
        ]
    assert np.mean(found) < 0.08


def test_a_withheld_segment_cannot_be_had_by_subtraction(years):
    segments = shuffled([3000, 2920, 80])

    def result(value):
        population = numbers(np.where(segments == 2, value, years))
        return collected(population, segments=segments, query={"method": "rounding"}).conclusion

    low, high = result(0), result(127)
    assert low.segments[2].estimate is None
    assert low.overall == high.overall
    assert says(low.overall, "leaves out 80 devices in 1 segment")


def test_withheld_segments_count_overall_if_together_they_are_enough(years):
    segments = shuffled([600] + [90] * 60)
    result = collected(numbers(years), segments=segments).conclusion
    assert [each.estimate is None for each in result.segments] == [False] + [True] * 60
    assert result.used > 5900
    assert holds(result.overall, years.mean())


def test_a_segment_of_the_fewest_arrivals_is_released(years):
    for high in 127, WIDE:
        population = numbers(years, high=high)
        fewest = fewest_arrivals(setting_of(population))
        result = collected(population, segments=shuffled([len(years) - fewest, fewest])).conclusion
        assert result.segments[1].estimate is not None


def test_a_small_segment_outside_the_shared_window_is_doubtful(years):
    segments = shuffled([5800, 200])
    values = np.where(segments, 5000 + years, years)
    result = collected(numbers(values, high=WIDE), segments=segments).conclusion
    assert holds(result.segments[1].estimate, values[segments == 1].mean())


def test_the_list_of_segments_may_grow_between_rounds(years):
    early = collected(numbers(years[:3000])).strata
    late = collected(numbers(years[3000:]), segments=shuffled([2000, 1000])).strata
    result = conclude(setting_of(numbers(years)), early + late, segments=3, baseline=2)
    assert [each.reports for each in result.segments] == [5000, 1000, 0]
    assert [each.difference for each in result.segments] == [None] * 3


def test_differences_have_the_shape_of_the_estimate():
    population = colours(4000, np.random.default_rng(0))
    [_, other] = collected(
        population, segments=shuffled([2000] * 2), baseline=0
    ).conclusion.segments
    assert np.shape(other.difference) == (6,)
    assert np.shape(other.difference_interval) == (6, 2)


def test_a_filter_keeps_only_its_rows(years):
    result = in_order(numbers(years), 1, segments=np.where(years > 30, 0, -1))
    assert result.truth == pytest.approx(years[years > 30].mean())
    with pytest.raises(InputError, match="loosen `where`"):
        in_order(numbers(years), 1, segments=np.full(len(years), -1))


def test_the_planned_size_of_an_experiment_detects_its_difference(years):
    population = numbers(years)
    query = query_of(population, method="rounding")
    plan = plan_experiment(query, population, 8, relative=False, repeat=20, seed=1)
    assert plan.reached
    found = []
    for seed in range(30):
        arms = np.arange(plan.clients) % 2
        values = np.random.default_rng(seed).choice(years, plan.clients) + 8 * arms
        options = {"segments": arms, "baseline": 0, "seed": seed, "query": {"method": "rounding"}}
        found.append(
            collected(numbers(values), **options).conclusion.segments[1].difference_interval[0] > 0
        )
    assert 0.65 < np.mean(found) < 1
    with pytest.raises(InputError, match="plan for a mean"):
        plan_experiment(replace(query, stat="sum"), population, 0.1)


@pytest.mark.parametrize(
    ("sizes", "high", "least", "in_turn", "query"),
    [
        ([100] * 2, 600, 50, False, {"epsilon": 2}),
        ([135] * 5, 600, 100, False, {}),
        ([170, 2000], 600, 100, True, {}),
        ([170] * 5, 600, 100, True, {"epsilon": 2}),
        ([200] * 2, WIDE, 100, False, {"epsilon": 2}),
    ],
)
def test_finding_the_range_leaves_each_segment_enough(sizes, high, least, in_turn, query):
    rng = np.random.default_rng(0)
    segments = np.sort(shuffled(sizes)) if in_turn else shuffled(sizes)
    population = numbers(150 + 200 * (segments % 2) + ages(len(segments), rng), high=high)
    setting = setting_for(query_of(population, **query), population, least, 10)
    assert min(sizes) >= fewest_arrivals(setting)
    for lanes in 1, 2:
        options = {"segments": segments, "traffic": Traffic(lanes=lanes)}
        result = collect_once(setting, population.grids, rng, **options).conclusion
        assert all(each.estimate for each in result.segments)


def test_the_watch_leaves_a_small_segment_enough():
    rng, segments = np.random.default_rng(0), shuffled([5000, 170])
    mostly_zero = (rng.random(len(segments)) < 0.02) * 3
    result = collected(numbers(mostly_zero, high=WIDE), segments=segments).conclusion
    assert result.segments[1].estimate is not None
