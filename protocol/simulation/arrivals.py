"""How accurate a collection would be on given values, overall and in each segment."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace
from numpy.typing import ArrayLike

from ledger.budget.cost import Number
from ledger.errors import InputError, argument
from protocol.estimators import Estimate, Setting
from protocol.query import Query
from protocol.round_plan import Integers
from protocol.simulation.accuracy import (
    MAX_ANSWERS,
    MAX_REPEAT,
    Population,
    Simulation,
    setting_for,
    summary_of,
)
from protocol.simulation.collection import Traffic, collect_once
from protocol.simulation.truth import exact
from protocol.strata import Conclusion, SegmentEstimate, check_collectable, fewest_arrivals
from protocol.strata.conclusion import Baseline, baseline_of
from protocol.strata.needs import TOTALS

ARRIVALS = ("shuffled", "in-order")


class SegmentSimulation(Simulation, frozen=True, kw_only=True):
    """Repeated runs for one segment. Those in which it was `withheld` are among the `failures`.

    `difference` is the true one from the baseline. `difference_coverage` is the share of its
    intervals that hold it, and `difference_found` the share that leave out zero.
    """

    number: int
    segment: dict[str, str | None] | None = None  # Its attributes, if it came from a table.
    withheld: int
    difference: float | list[float] | None = None
    differences: list[Any] | None = None
    difference_intervals: list[Any] | None = None
    difference_coverage: float | None = None
    difference_found: float | None = None


class CollectionSimulation(Simulation, frozen=True, kw_only=True):
    """Repeated collections from one cohort. `used` is the share of it that an estimate rests on."""

    arrivals: str
    rounds: float
    used: float
    segments: list[SegmentSimulation]


def simulate_collection(
    query: Query,
    population: Population,
    *,
    arrivals: str = "shuffled",
    segments: ArrayLike | None = None,
    baseline: Baseline = None,
    clients: int | None = None,
    repeat: int = 100,
    seed: int | None = None,
    traffic: Traffic | None = None,
    yesterday: Population | None = None,
    min_cohort: int = 100,
    min_cell: int = 10,
    tally_epsilon: Number | None = None,
    helper: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> CollectionSimulation:
    """Draw one cohort (by default everyone) and collect from it `repeat` times.

    Rows arrive in their own order, or shuffled anew each time. `segments` numbers each row's
    segment from 0, or is -1 for a row that is filtered out. Each run starts from the prior of a
    collection from `yesterday`, if given. A sum is scaled up from those who answered to the cohort.
    """
    traffic = traffic or Traffic()
    numbers = np.zeros(len(population), np.int64) if segments is None else np.asarray(segments)
    if numbers.shape != (len(population),) or numbers.dtype.kind not in "iu":
        raise InputError("give one whole segment number for each row")
    rows = np.flatnonzero(numbers >= 0)
    if not len(rows):
        raise InputError(f"no row passes the filter; loosen {argument('where')}")
    size = len(rows) if clients is None else clients
    _check(query, population, arrivals, size, repeat, seed, traffic, min(min_cohort, min_cell))
    rng = np.random.default_rng(seed)
    if size != len(rows):
        rows = np.sort(rng.choice(rows, size, replace=size > len(rows)))
    cohort, numbers = _rows_of(population, rows), numbers[rows].astype(np.int64)
    if isinstance(baseline, int) and baseline not in numbers:
        raise InputError(
            f"no client is in the baseline segment; give another {argument('baseline')}"
        )
    if isinstance(baseline, Sequence):  # The draw may have left the last segments empty.
        baseline = [each if each in numbers else None for each in baseline]
    setting = setting_for(query, cohort, min_cohort, min_cell, tally_epsilon, helper)
    check_collectable(setting.query, setting.domains)
    if size < (least := fewest_arrivals(setting)):
        raise InputError(
            f"this query needs {least:,} clients under these minimums, and there are {size:,}; "
            f"raise {argument('clients')} (rows are then drawn again) or lower {argument('min_cohort')}"
        )

    def in_turn(count: int) -> Integers:
        return rng.permutation(count) if arrivals == "shuffled" else np.arange(count)

    periods = []
    for done in range(1, repeat + 1):
        prior = None
        if yesterday is not None:
            earlier = _rows_of(yesterday, in_turn(len(yesterday)))
            prior = collect_once(setting, earlier.grids, rng).conclusion.prior
        order = in_turn(size)
        options: dict[str, Any] = {"baseline": baseline, "traffic": traffic, "prior": prior}
        grids = _rows_of(cohort, order).grids
        period = collect_once(setting, grids, rng, segments=numbers[order], **options)
        # Only each segment's turnout is kept, as a period's rounds and rows may be large.
        turnout = np.bincount(numbers[order][period.answered], minlength=numbers.max() + 1)
        periods.append((period.conclusion, len(period.strata), turnout))
        if progress:
            progress("simulating", done, repeat)

    overall = [_to_cohort(each.overall, size, turnout.sum()) for each, _, turnout in periods]
    results = [] if segments is None else _segments(setting, cohort, numbers, baseline, periods)
    return CollectionSimulation(
        **asdict(summary_of(query, cohort, overall)),
        arrivals=arrivals,
        rounds=float(np.mean([rounds for _, rounds, _ in periods])),
        used=float(np.mean([each.used for each, _, _ in periods])) / size,
        segments=results,
    )


def _check(
    query: Query,
    population: Population,
    arrivals: str,
    size: int,
    repeat: int,
    seed: int | None,
    traffic: Traffic,
    minimum: int,
) -> None:
    if arrivals not in ARRIVALS:
        raise InputError(f"{argument('arrivals')} must be {' or '.join(ARRIVALS)}")
    widest = max(query.bits_per_client, *(domain.length or 1 for domain in population.domains))
    for name, number, least, most in (
        (argument("clients"), size, 1, MAX_ANSWERS // widest),
        (argument("repeat"), repeat, 1, MAX_REPEAT),
        (argument("dropouts"), traffic.dropouts, 0, 0.99),
        (argument("liars"), traffic.liars, 0, size),
        (
            f"the smaller of {argument('min_cohort')} and {argument('min_cell')}",
            minimum,
            1,
            MAX_ANSWERS,
        ),
        (argument("seed"), seed or 0, 0, 2**128),
    ):
        if not least <= number <= most:
            raise InputError(f"{name} is {number}; give a number from {least} to {most:,}")


def _rows_of(population: Population, rows: Integers) -> Population:
    return Population(population.domains, tuple(grid[rows] for grid in population.grids))


def _to_cohort(estimate: Estimate, cohort: int, answered: float) -> Estimate:
    """Scale a total over those who answered up to the cohort, whose total is the truth."""
    if estimate.stat not in TOTALS or estimate.estimate is None or answered == cohort:
        return estimate
    scaled = {
        name: _tuples((np.array(getattr(estimate, name)) * cohort / answered).tolist())
        for name in ("estimate", "interval", "interval_unclipped")
    }
    return replace(estimate, **scaled)


def _tuples(numbers: Any) -> Any:
    return tuple(map(_tuples, numbers)) if isinstance(numbers, list) else numbers


def _segments(
    setting: Setting,
    cohort: Population,
    numbers: Integers,
    baseline: Baseline,
    periods: Sequence[tuple[Conclusion, int, Integers]],
) -> list[SegmentSimulation]:
    query, results = setting.query, []
    nothing = Estimate(stat=query.stat, method=setting.method)
    for number in np.unique(numbers).tolist():
        members = _rows_of(cohort, np.flatnonzero(numbers == number))
        runs = [each.segments[number] for each, _, _ in periods]
        estimates = [
            _to_cohort(run.estimate or nothing, len(members), turnout[number])
            for run, (_, _, turnout) in zip(runs, periods, strict=True)
        ]
        result = SegmentSimulation(
            **asdict(summary_of(query, members, estimates)),
            number=number,
            withheld=sum(run.estimate is None for run in runs),
        )
        if any(run.difference is not None for run in runs):
            base = _rows_of(cohort, np.flatnonzero(numbers == baseline_of(number, baseline)))
            result = replace(result, **_differences(query, members, base, runs))
        results.append(result)
    return results


def _differences(
    query: Query, members: Population, base: Population, runs: Sequence[SegmentEstimate]
) -> dict[str, Any]:
    compared = [run for run in runs if run.difference is not None]
    edges = [run.estimate.edges if run.estimate else None for run in compared]
    truths = {
        each: exact(query, members.domains, members.values(), each)
        - exact(query, base.domains, base.values(), each)
        for each in set(edges)
    }
    truth = np.concatenate([truths[each] for each in edges])
    low, high = np.concatenate(
        [np.reshape(run.difference_interval or (), (-1, 2)) for run in compared]
    ).T
    first = truths[edges[0]]
    return {
        "difference": first.tolist()
        if isinstance(compared[0].difference, tuple)
        else float(first[0]),
        "differences": [run.difference for run in runs],
        "difference_intervals": [run.difference_interval for run in runs],
        "difference_coverage": float(np.mean((low <= truth) & (truth <= high))),
        "difference_found": float(np.mean((low > 0) | (high < 0))),
    }
