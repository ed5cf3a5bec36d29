"""Measure collections, print the tables and, with --write, refresh their page."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.__main__ import ROOT, markdown, replace_table
from benchmarks.accuracy.data import values_of
from benchmarks.accuracy.tables import MISSED, Table, rounded
from ledger.errors import InputError
from protocol.estimators.answers import Floats
from protocol.estimators.checks import OF_TWO
from protocol.query import Query
from protocol.simulation.accuracy import Population
from protocol.simulation.arrivals import CollectionSimulation, simulate_collection
from protocol.simulation.collection import Traffic
from protocol.wire.domain import Domain

AGE = "Census age"
ORDERS = ("Shuffled", "Drifting", "Rising", "Falling")
MOST_NRMSE, LEAST_COVERAGE, MOST_WITH_PRIOR = 1.0, 0.93, 1.15

_GENERATED: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "10% pay": lambda rng, n: 100 * rng.lognormal(2.3, 1, n) * (rng.random(n) < 0.1),
    "3% pay": lambda rng, n: 100 * rng.lognormal(2.3, 1, n) * (rng.random(n) < 0.03),
    "5% far out": lambda rng, n: np.where(
        rng.random(n) < 0.05, rng.normal(5000, 200, n), rng.normal(100, 10, n)
    ),
    "Lognormal(5, 1.2)": lambda rng, n: rng.lognormal(5, 1.2, n),
}


@dataclass(frozen=True)
class Case:
    """Values in 0..2^bits - 1, what is asked of them, and how their devices come."""

    bits: int
    data: str = AGE
    options: tuple[tuple[str, Any], ...] = ()
    clients: int = 10_000
    traffic: Traffic | None = None
    growth: float | None = None  # If set, there is a prior, and values have grown so much since.
    segments: int | None = None  # Equal ones, drawn at random.


def case(bits: int, **options: Any) -> Case:
    """Return a query on Census ages."""
    return Case(bits, options=tuple(options.items()))


class Bench:
    """Runs cases on fresh cohorts."""

    def __init__(self, folder: Path, repeat: int | None, seed: int) -> None:
        self._repeat, self._seed = repeat, seed
        self._ages = cache(lambda: values_of(AGE, folder))

    def runs(self, case: Case, order: str, repeat: int) -> list[CollectionSimulation]:
        """Collect once from each of `repeat` cohorts."""
        results = []
        for turn in range(self._repeat or repeat):
            rng = np.random.default_rng([self._seed, turn])
            yesterday = None if case.growth is None else self._cohort(case, order, 1, rng)
            cohort = self._cohort(case, order, case.growth or 1, rng)
            query = Query(metrics=tuple("xy"[: len(cohort.grids)]), **dict(case.options))
            options: dict[str, Any] = {"traffic": case.traffic, "yesterday": yesterday}
            if case.segments:
                options |= {
                    "segments": rng.integers(case.segments, size=len(cohort)),
                    "baseline": 0,
                }
            seed = int(rng.integers(2**63))
            results.append(
                simulate_collection(
                    query, cohort, arrivals="in-order", repeat=1, seed=seed, **options
                )
            )
        return results

    def _cohort(
        self, case: Case, order: str, factor: float, rng: np.random.Generator
    ) -> Population:
        count, top = case.clients, 2**case.bits - 1
        if case.data == AGE:
            values = factor * rng.choice(self._ages(), count, replace=False)
        else:
            values = _GENERATED[case.data](rng, count)
        hours = {
            "Shuffled": rng.random(count),
            "Drifting": values + rng.normal(0, values.std(), count),
            "Rising": values,
            "Falling": -values,
        }
        columns = [values[np.argsort(hours[order])]]
        if dict(case.options).get("stat") in OF_TWO:
            columns.append(0.6 * columns[0] + rng.normal(20, 12, count))
        domains = tuple(Domain.between(name, 0, top) for name in "xy"[: len(columns)])
        return Population(domains, tuple(np.rint(c).clip(0, top).astype(np.int64) for c in columns))


def figures(runs: list[Any]) -> tuple[float, float, float]:
    """Return the NRMSE and the median half-width in percent, and the coverage. A failure misses."""
    good = [run for run in runs if not run.failures]
    scale = 100 / np.mean([np.sqrt(np.mean(np.square(run.truth))) for run in good])
    error = np.sqrt(np.mean([run.rmse**2 for run in good]))
    width = np.median([run.half_width for run in good])
    coverage = sum(run.coverage_unclipped for run in good) / len(runs)
    return float(error * scale), float(width * scale), coverage


def _cell(runs: list[Any]) -> str:
    error, width, coverage = figures(runs)
    return f"{rounded(error)}, ±{rounded(width)}, {coverage:.0%}"


def _grid(bench: Bench, cases: dict[str, Case], orders: tuple[str, ...], repeat: int) -> Table:
    rows = [
        [name, *(_cell(bench.runs(each, order, repeat)) for order in orders)]
        for name, each in cases.items()
    ]
    return [["Case", *orders], *rows]


def headline(bench: Bench) -> Table:
    """Ages in a tight range, and in a wide one with yesterday's prior, against their ceilings."""
    tight = [bench.runs(Case(7), order, 200) for order in ORDERS]
    # Shuffled ages come nearest to their ceiling, so they need the most runs to be judged.
    repeats = {"Shuffled": 300}
    wide = [bench.runs(Case(32, growth=1), order, repeats.get(order, 80)) for order in ORDERS]
    table = [["Case", *ORDERS], ["7 bits"], ["32 bits, from yesterday's prior"]]
    for row, results, ceiling in (
        (table[1], tight, MOST_NRMSE),
        (table[2], wide, MOST_WITH_PRIOR * figures(tight[0])[0]),
    ):
        for runs in results:
            error, _, coverage = figures(runs)
            met = error <= ceiling and coverage >= LEAST_COVERAGE
            row.append(_cell(runs) if met else f"{_cell(runs)} {MISSED}")
    return table


def ranges(bench: Bench) -> Table:
    """Wide ranges, noise, and values that move overnight."""
    cases = {
        "32 bits": Case(32),
        "32 bits, values grew tenfold overnight": Case(32, growth=10),
        "7 bits, epsilon 1": case(7, epsilon=1),
        "32 bits, epsilon 2": case(32, epsilon=2),
        "7 bits, 3 bits a client": case(7, bits_per_client=3),
    }
    return _grid(bench, cases, ORDERS, 40)


def statistics(bench: Bench) -> Table:
    """The other statistics, in 7 bits."""
    names = "variance", "kurtosis", "geomean", "median", "histogram", *OF_TWO
    return _grid(bench, {f"`{name}`": case(7, stat=name) for name in names}, ORDERS[:3], 40)


def traffic(bench: Bench) -> Table:
    """Wrong forecasts, late tallies and dropouts, in 7 bits."""
    cases = {
        "400 come of 10,000 expected": Case(7, clients=400, traffic=Traffic(forecast=25)),
        "Three times as many come as expected": Case(7, traffic=Traffic(forecast=1 / 3)),
        "Every tally comes a round late": Case(7, traffic=Traffic(late=True)),
        "The clock ends each round at 1,000": Case(7, traffic=Traffic(longest=1000)),
        "30% dropouts, 4 shards": Case(7, traffic=Traffic(dropouts=0.3, lanes=4)),
    }
    return _grid(bench, cases, ORDERS[:3], 40)


def tails(bench: Bench) -> Table:
    """Means whose weight lies with a few, in 16 bits."""
    cases = {}
    for name in _GENERATED:
        cases[name] = Case(16, name)
        cases[f"{name}, epsilon 2"] = replace(case(16, epsilon=2), data=name)
    return _grid(bench, cases, ("Shuffled", "Rising"), 40)


def segments(bench: Bench) -> Table:
    """Segments drawn at random, so that each comparison is an A/A test."""
    table = [["Case", "Each segment", "Reports used", "Comparisons", "Found a difference"]]
    for name, each, repeat in (
        ("2 of 5,000, 7 bits", Case(7, segments=2), 300),
        ("2 of 5,000, 7 bits, epsilon 1", replace(case(7, epsilon=1), segments=2), 300),
        ("200 of 300, 7 bits", Case(7, clients=60_000, segments=200), 10),
        ("200 of 300, 32 bits", Case(32, clients=60_000, segments=200), 10),
    ):
        runs = bench.runs(each, "Shuffled", repeat)
        parts = [segment for run in runs for segment in run.segments]
        found = [part.difference_found for part in parts if part.difference_found is not None]
        used = np.mean([run.used for run in runs])
        table.append(
            [name, _cell(parts), f"{used:.1%}", f"{len(found):,}", f"{np.mean(found):.1%}"]
        )
    return table


TABLES = {each.__name__: each for each in (headline, ranges, statistics, traffic, tails, segments)}


def main() -> int:
    """Return 1 if a headline figure is missed."""
    parser = argparse.ArgumentParser(
        "python -m benchmarks.accuracy.collecting", description=__doc__
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {' '.join(TABLES)}")
    parser.add_argument(
        "--data", type=Path, default=ROOT.parent / "shared" / "data", help="holds census-kdd.csv"
    )
    parser.add_argument("--repeat", type=int, help="runs behind each number, for every part")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(TABLES):
        parser.error(f"there is no part {min(unknown)}; choose from {', '.join(TABLES)}")
    bench, missed = Bench(given.data, given.repeat, given.seed), False
    try:
        for part in given.parts or TABLES:
            text = markdown(TABLES[part](bench))
            missed |= MISSED in text
            print(f"{part}\n\n{text}\n", flush=True)
            if given.write:
                replace_table(ROOT / "docs/measurements/collections.md", part, text)
    except (InputError, OSError) as error:
        parser.error(f"{error}\ndocs/measurements/accuracy.md says which tables --data must hold")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
