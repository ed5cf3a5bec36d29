"""How many clients an experiment needs to detect a difference. Found by simulating A/A tests."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from ledger.budget.cost import Cost, Noise, Number
from ledger.errors import InputError, argument
from protocol.query import Query
from protocol.simulation.accuracy import MAX_REPEAT, Population, setting_for
from protocol.simulation.collection import Traffic, collect_once
from protocol.simulation.planning import MOST_SIMULATED, Plan, search_clients
from protocol.simulation.truth import exact
from protocol.strata import check_collectable, fewest_arrivals
from protocol.strata.needs import TOTALS

MOST_ARMS = 100


def plan_experiment(
    query: Query,
    population: Population,
    difference: float,
    *,
    relative: bool = True,
    arms: int = 2,
    power: float = 0.8,
    repeat: int = 60,
    seed: int | None = None,
    dropouts: float = 0.0,
    min_cohort: int = 100,
    min_cell: int = 10,
    tally_epsilon: Number | None = None,
    helper: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Plan:
    """Find how many clients, over all of some equal arms, show a `difference` from the baseline.

    With that many, an arm that differs so much has an interval that leaves out zero with chance
    `power`. The plan's `error` is the difference that they would show. If the statistic has several
    parts, that is for the hardest; and a `relative` difference is a share of their typical size.
    """
    if not 0 < difference < math.inf:
        raise InputError(f"{argument('difference')} must be above 0")
    if query.stat in TOTALS:
        raise InputError(f"a {query.stat} differs with an arm's size; plan for a mean or geomean")
    for name, number, least, most in (
        (argument("arms"), arms, 2, MOST_ARMS),
        (argument("power"), power, 0.5, 0.999),
        (argument("repeat"), repeat, 2, MAX_REPEAT),
        (argument("dropouts"), dropouts, 0, 0.99),
        (argument("seed"), seed or 0, 0, 2**128),
    ):
        if not least <= number <= most:
            raise InputError(f"{name} is {number}; give a number from {least} to {most:,}")
    setting = setting_for(query, population, min_cohort, min_cell, tally_epsilon, helper)
    check_collectable(setting.query, setting.domains)
    fewest, rng = arms * fewest_arrivals(setting), np.random.default_rng(seed)
    cost = Cost(
        query.metrics, bits=query.bits_per_client, noise=Noise.of(query.epsilon, query.keep)
    ).spent()

    def attempt(size: int) -> Plan:
        simulated = min(size, max(MOST_SIMULATED, 20 * fewest))
        segments = np.arange(simulated) % arms
        gaps, shown = [], None
        for done in range(1, repeat + 1):
            # With replacement, so that arms vary as those of a larger fleet would.
            rows = rng.integers(len(population), size=simulated)
            grids = [grid[rows] for grid in population.grids]
            result = collect_once(
                setting, grids, rng, segments=segments, baseline=0, traffic=Traffic(dropouts)
            ).conclusion
            gaps += [each for each in result.segments if each.difference is not None]
            if progress:
                progress("simulating", done, repeat)
        if len(gaps) >= 0.95 * repeat * (arms - 1):
            errors = np.array([np.ravel(each.difference or 0.0) for each in gaps])
            ends = np.array([np.reshape(each.difference_interval or (), (-1, 2)) for each in gaps])
            reach = np.median(ends[..., 1] - ends[..., 0], axis=0) / 2
            spread = np.sqrt((errors**2).mean(axis=0))
            shown = float((reach + NormalDist().inv_cdf(power) * spread).max())
            shown *= math.sqrt(simulated / size)
            if relative:
                shown /= _size_of(query, population, result.overall.edges)
        return Plan(
            reached=shown is not None and shown <= difference,
            wanted=difference,
            error=shown,
            relative=relative,
            clients=size,
            epsilon=None if cost.epsilon is None else cost.epsilon / query.bits_per_client,
            bits_per_client=query.bits_per_client,
            cost=cost,
            stat=result.overall.stat,
            method=result.overall.method,
            extrapolated=simulated < size,
        )

    return search_clients(fewest, attempt)


def _size_of(query: Query, population: Population, edges: tuple[float, ...] | None) -> float:
    truth = exact(query, population.domains, population.values(), edges)
    if not truth.any():
        raise InputError(
            "the true value is 0, so give the difference in its own units, not in percent"
        )
    return math.hypot(*truth) / math.sqrt(len(truth))
