"""One measurement: a query repeated on fresh cohorts."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.data import values_of
from protocol.query import Query
from protocol.simulation.accuracy import Population, simulate
from protocol.wire.domain import Domain


@dataclass(frozen=True)
class Case:
    """Values, declared to lie in 0..2^bits - 1 (or as far below zero too), and who is asked.

    `top`, if set, takes the place of 2^bits - 1.
    """

    data: str
    bits: int = 0
    epsilon: float | None = None
    clients: int = 10_000
    stat: str = "mean"
    signed: bool = False
    dropouts: float = 0.0
    liars: int = 0
    top: int | None = None
    tally_epsilon: float | None = None
    helper: bool = False


@dataclass(frozen=True)
class Found:
    """Errors in percent of the cohort's own value, and the intervals' half-width in RMSEs."""

    nrmse: float
    worst: float
    coverage: float
    coverage_unclipped: float
    coverage_whole_range: float
    width: float


@lru_cache(maxsize=8)
def population_of(data: str, top: int, signed: bool, folder: Path) -> Population:
    """Put a data set on the whole numbers up to `top`."""
    return Population.of([Domain.between("x", -top * signed, top)], [values_of(data, folder)])


def measure(case: Case, folder: Path, repeat: int, seed: int = 0, **options: Any) -> Found:
    """Draw a new cohort for each repeat, and judge each run against its own cohort."""
    population = population_of(case.data, case.top or 2**case.bits - 1, case.signed, folder)
    epsilon = None if case.epsilon is None else str(case.epsilon)
    query = Query(metrics=("x",), stat=case.stat, epsilon=epsilon, **options)
    fleet: dict[str, Any] = {
        "clients": case.clients,
        "dropouts": case.dropouts,
        "liars": case.liars,
        "tally_epsilon": case.tally_epsilon,
        "helper": case.helper,
    }
    runs = [
        simulate(query, population, repeat=1, seed=seed * 10**6 + turn, **fleet)
        for turn in range(repeat)
    ]
    table = [
        (
            run.rmse,
            run.truth,
            run.half_width,
            run.coverage,
            run.coverage_unclipped,
            run.coverage_whole_range,
        )
        for run in runs
        if not run.failures
    ]
    errors, truths, widths, covered, covered_unclipped, covered_whole_range = np.array(table).T
    rmse, scale = float(np.sqrt(np.mean(errors**2))), 100 / abs(float(truths.mean()))
    return Found(
        rmse * scale,
        float(errors.max()) * scale,
        float(covered.sum()) / repeat,
        float(covered_unclipped.sum()) / repeat,
        float(covered_whole_range.sum()) / repeat,
        float(widths.mean()) / rmse if rmse else 0.0,
    )
