"""What the coordinator relies on, for every statistic and method, whatever devices answer."""

import math
import random

import msgspec
import numpy as np
import pytest

from ledger.budget.cost import Noise
from ledger.errors import InputError, naming_flags
from protocol.estimators import Estimate, Setting, check_query, describe, minimum_cohort, steps
from protocol.estimators.checks import METHODS, OF_TWO, STATS
from protocol.query import Query
from protocol.round_plan import Assignment, Tally, deal, tally
from protocol.simulation.release import packed
from protocol.simulation.vectorised import true_bits
from protocol.wire.domain import Domain
from protocol.wire.questions import check_question, format_question, parse_question, true_answer

RANGES = [
    (0, 1, 1),
    (0, 5, 1),
    (0, 127, 1),
    (18, 1000, 1),
    (-1000, 1000, "0.01"),
    (-500, -20, "0.5"),
    (0, 2**32 - 1, 1),
    (-(2**52), 2**52, 1),
]
OPTIONS = {
    "q": [0.001, 0.5, 0.99],
    "bins": [2, 5, 16],
    "order": [2, 5, 8],
    "raw": [True],
    "alpha": [0.0, 0.5, 4.0],
    "gamma": [0.0, 2.0],
    "delta": [0.01, 0.99],
    "caching": [False],
    "squash": [1.0],
    "signed": ["shift", "split"],
    "device_chosen": [True],
    "bit_means": [(0.5, 0.0, 1.0)],
    "find_range": [False],
    "trim": [0.001, 0.05, 0.49],
    "bits_per_client": [2, 3, 9],
    "epsilon": ["0.01", "1", "20"],
}


def random_setting(chance):
    """Draw options at random until they make a query that is accepted."""
    stat, kind = chance.choice(STATS), chance.random()
    while True:
        names = ("x", "y") if stat in OF_TWO else ("x",)
        length = chance.choice([1, 3, 20]) if kind < 0.4 and stat in ("mean", "sum") else None
        domains = [Domain.between(name, *chance.choice(RANGES), length=length) for name in names]
        if stat == "shares":
            domains = [Domain.among("x", [str(n) for n in range(chance.choice([2, 7, 8, 40]))])]
        options = {
            name: chance.choice(each) for name, each in OPTIONS.items() if chance.random() < 0.2
        }
        method = "auto" if chance.random() < 0.2 else chance.choice(METHODS)
        query = Query(metrics=names, stat=stat, method=method, **options)
        try:
            check_query(query, domains)
        except InputError:
            continue
        minimums = chance.choice([(100, 10), (100, 10), (1, 1), (20, 2), (10, 40)])
        keep = Noise.of(query.epsilon).keep
        least = minimum_cohort(Setting(query, domains, 0, keep, *minimums))
        cohort = least + chance.choice([0, 1, chance.randrange(500), chance.randrange(6000)])
        return Setting(query, domains, cohort, keep, *minimums)


def random_grid(domain, count, rng):
    shape = (count, domain.length) if domain.length else count
    centre, spread = rng.choice([0, domain.origin, domain.steps // 3, domain.steps]), 0
    if rng.random() < 0.8:
        spread = domain.steps ** rng.random()
    points = centre + spread * rng.standard_t(rng.choice([1, 30]), shape)
    return points.clip(0, domain.steps).astype(np.int64)


def run(setting, rng, *, junk=False):
    """Drive a query, comparing real devices with their vectorised twins on a few slots a round."""
    rounds, plans, tallies = steps(setting), [], []
    grids = [random_grid(domain, setting.cohort, rng) for domain in setting.domains]
    try:
        while True:
            plan = rounds.send(tallies[-1] if tallies else None)
            dealt = Assignment.from_bytes(deal(plan, rng).to_bytes())
            turnout = rng.choice([0, 0.3, 0.7, 1]) if junk else 1
            slots = np.flatnonzero(rng.random(plan.size) < turnout)
            choices = rng.integers(dealt.choice_ranges(slots)[1])
            values = [grid[slots] for grid in grids]
            answers = packed(true_bits(dealt, setting.domains, values, slots, choices))
            for index in rng.permutation(len(slots))[:5]:
                question = parse_question(format_question(dealt.question(slots[index])))
                check_question(question, setting.domains, setting.bits)
                own = [value[index].tolist() for value in values]
                own = [tuple(each) if isinstance(each, list) else each for each in own]
                choice = int(choices[index])
                given = true_answer(question, setting.domains, own, lambda _, c=choice: c)
                assert given == (answers[index], choice)
            if junk and rng.random() < 0.7:
                noise = rng.random((len(slots), 64)) < rng.choice([0, 0.01, 0.5, 1])
                answers = packed(noise)
            minimums = {"min_cohort": setting.min_cohort, "min_cell": setting.min_cell}
            counted = tally(dealt, slots, answers, choices.astype(np.uint64), **minimums)
            plans.append(plan)
            tallies.append(
                msgspec.msgpack.decode(msgspec.msgpack.encode(counted), type=Tally | None)
            )
    except StopIteration as stop:
        return plans, tallies, stop.value


def check_estimate(estimate):
    assert msgspec.json.decode(msgspec.json.encode(estimate), type=Estimate) == estimate
    assert describe(estimate)
    if estimate.estimate is None:
        assert estimate.notes
        return
    low, high = np.reshape(estimate.interval, (-1, 2)).T
    assert all(map(math.isfinite, [*low, *high]))
    assert (low <= estimate.estimate).all()
    assert (high >= estimate.estimate).all()
    least, most = np.reshape(estimate.interval_unclipped, (-1, 2)).T
    assert all(map(math.isfinite, [*least, *most]))
    assert (least <= low).all()
    assert (most >= high).all()


def check_contract(seed):
    setting, rng = random_setting(random.Random(seed)), np.random.default_rng(seed)
    plans, _, honest = run(setting, rng)
    sizes = [plan.size for plan in plans]
    assert sum(sizes) == setting.cohort
    assert min(sizes) >= setting.min_cohort
    assert honest.estimate is not None or setting.query.device_chosen
    check_estimate(honest)

    plans, tallies, estimate = run(setting, rng, junk=True)
    assert [plan.size for plan in plans] == sizes
    check_estimate(estimate)

    replay = steps(setting)
    assert [replay.send(each) for each in [None, *tallies[:-1]]] == plans
    with pytest.raises(StopIteration) as stop:
        replay.send(tallies[-1])
    assert stop.value.value == estimate


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("batch", range(6))
def test_rounds_are_public_replayable_and_survive_any_answers(batch):
    for seed in range(25 * batch, 25 * batch + 25):
        check_contract(seed)


@pytest.mark.parametrize("method", ["auto", "adaptive", "weighted"])
@pytest.mark.parametrize("high", [1, 127, 2**32 - 1])
def test_a_mean_needs_no_more_clients_than_the_policy_does(method, high):
    query, domains = Query(metrics=("x",), method=method), [Domain.between("x", 0, high)]
    assert minimum_cohort(Setting(query, domains, 0, 10**6, 100, 10)) == 100
    with pytest.raises(InputError, match="needs 100 clients"):
        steps(Setting(query, domains, 99, 10**6, 100, 10))


def test_a_query_written_loosely_in_python_survives_storage():
    query = Query(metrics="age", epsilon=2, q=np.float32(0.5), bit_means=[1, 0])
    assert (query.metrics, query.epsilon) == (("age",), "2")
    assert msgspec.json.decode(msgspec.json.encode(query), type=Query) == query


NUMBER, VECTOR = Domain.between("x", 0, 127), Domain.between("x", 0, 127, length=3)
LABELS = Domain.among("x", ["a", "b"])


@pytest.mark.parametrize(
    ("options", "domain", "advice"),
    [
        ({"stat": "meen"}, NUMBER, "did you mean mean"),
        ({"method": "laplace", "epsilon": "1"}, NUMBER, "not a bit"),
        ({"method": "piecewise", "epsilon": "1"}, NUMBER, "bitmeter simulate"),
        ({"stat": "quantile"}, NUMBER, "--q 0.9"),
        ({"stat": "quantile", "q": math.nan}, NUMBER, "above 0 and below 1"),
        ({"q": 0.5}, NUMBER, "--stat quantile"),
        ({"stat": "moment", "order": 9}, NUMBER, "from 2 to 8"),
        ({"stat": "median", "method": "adaptive"}, NUMBER, "--method auto"),
        ({"stat": "covariance"}, NUMBER, "two different"),
        ({"stat": "shares"}, NUMBER, "--stat histogram"),
        ({"stat": "median"}, LABELS, "--stat shares"),
        ({"stat": "variance"}, VECTOR, "mean or sum"),
        ({"stat": "geomean"}, Domain.between("x", -5, 0), "positive"),
        ({"method": "threshold", "gamma": 1.0}, NUMBER, "--method adaptive"),
        ({"method": "optimal"}, NUMBER, "7 numbers"),
        ({"method": "weighted", "bits_per_client": 8}, NUMBER, "has 7 bits"),
        ({"bits_per_client": 65}, NUMBER, "1 to 64"),
        ({"alpha": math.inf}, NUMBER, "from 0 to 4"),
        ({"trim": 5}, NUMBER, "0.05 for 5%"),
        ({"trim": 0}, NUMBER, "above 0"),
        ({"trim": math.nan}, NUMBER, "below 0.5"),
        ({"trim": 0.1, "stat": "median"}, NUMBER, "--stat mean or sum"),
        ({"trim": 0.1, "method": "adaptive"}, NUMBER, "--method threshold"),
        ({"trim": 0.1, "find_range": False}, NUMBER, "--no-find-range"),
        ({"trim": 0.1}, VECTOR, "not a single number"),
        ({"trim": 0.1}, LABELS, "not a single number"),
    ],
)
def test_a_query_that_cannot_run_is_refused_with_the_fix(options, domain, advice):
    query = Query(metrics=("x",), **options)
    with naming_flags(), pytest.raises(InputError, match=advice):
        check_query(query, [domain])
    with pytest.raises(InputError) as from_python:
        check_query(query, [domain])
    assert "--" not in str(from_python.value)
