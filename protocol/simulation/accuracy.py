"""How accurate a query would be on given values: `run`'s estimators, with no ledger or keys."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from ledger.budget.cost import MAX_EPSILON_A_BIT, Noise, Number
from ledger.errors import InputError, argument
from ledger.formats.units import MILLION
from protocol.aggregation.noise import variance
from protocol.estimators import Estimate, Setting, check_query, minimum_cohort
from protocol.estimators.answers import Floats
from protocol.estimators.checks import MANY_BIT_METHODS, check_protection
from protocol.estimators.pushing import Digits
from protocol.estimators.result import Intervals
from protocol.estimators.targets import Target, Window
from protocol.query import Query
from protocol.round_plan import Integers
from protocol.simulation.baselines import run_baseline
from protocol.simulation.truth import clipped, exact
from protocol.simulation.vectorised import answer_all, run_once
from protocol.wire.domain import Domain

MAX_ANSWERS = 50_000_000  # Clients times their bits, or their coordinates.
MAX_REPEAT = 100_000


@dataclass(frozen=True, repr=False)
class Population:
    """Clients' values as their devices would hold them: one array of grid values a metric."""

    domains: tuple[Domain, ...]
    grids: tuple[Integers, ...]

    @classmethod
    def of(cls, domains: Sequence[Domain], columns: Sequence[Collection[object]]) -> "Population":
        """Encode one column of raw values for each domain."""
        if len(columns) != len(domains) or len({len(column) for column in columns}) != 1:
            raise InputError("give one column for each metric, all of the same length")
        if not len(columns[0]):
            raise InputError("there are no values to simulate with")
        return cls(tuple(domains), tuple(map(_encoded, domains, columns)))

    def __len__(self) -> int:
        return len(self.grids[0])

    def sample(self, clients: int, rng: np.random.Generator) -> "Population":
        """Draw a cohort: distinct rows if there are enough, and otherwise with replacement."""
        rows = rng.choice(len(self), clients, replace=clients > len(self))
        return Population(self.domains, tuple(grid[rows] for grid in self.grids))

    def values(self) -> list[Floats]:
        """Return the numbers that the grid values stand for."""
        return [
            float(domain.low) + grid * float(domain.resolution)
            for domain, grid in zip(self.domains, self.grids, strict=True)
        ]


def _encoded(domain: Domain, column: Collection[object]) -> Integers:
    if isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "iuf":
        distinct, places = np.unique(column, return_inverse=True)
        return np.array([domain.encode(raw) for raw in distinct], dtype=np.int64)[places]
    return np.array([domain.encode(raw) for raw in column], dtype=np.int64)


class Simulation(msgspec.Struct, frozen=True, kw_only=True):
    """Repeated runs of one query on one cohort. The lists have one item a run, None if it failed.

    `rmse` is against `truth`, the cohort's own statistic, and `nrmse` is that over the size of the
    truth (None if it is zero). `coverage` is the share of intervals that hold what they claim to:
    the statistic clipped as that run clipped it. `coverage_unclipped` is the share that hold
    `truth`, and `coverage_whole_range` the share of `intervals_unclipped` that do.
    """

    stat: str
    method: str
    clients: int
    truth: float | list[float] | None
    estimates: list[Any]
    intervals: list[Any]
    intervals_unclipped: list[Any]
    clipped_at: list[Any]
    clipped_below: list[Any]
    share_above: list[Any]
    rmse: float | None
    nrmse: float | None
    bias: float | None
    half_width: float | None
    coverage: float | None
    coverage_unclipped: float | None
    coverage_whole_range: float | None
    failures: int
    labels: tuple[str, ...] | None
    edges: list[Any] | None
    notes: tuple[str, ...]


def simulate(
    query: Query,
    population: Population,
    *,
    clients: int | None = None,
    repeat: int = 100,
    seed: int | None = None,
    dropouts: float = 0.0,
    liars: int = 0,
    min_cohort: int = 100,
    min_cell: int = 10,
    tally_epsilon: Number | None = None,
    helper: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Simulation:
    """Draw one cohort (by default everyone) and run the query on it `repeat` times.

    Each client drops out with chance `dropouts`; `liars` clients always answer 1.
    `tally_epsilon` is the policy's, and `helper` says whether it names one.
    """
    size = len(population) if clients is None else clients
    widest = max(query.bits_per_client, *(domain.length or 1 for domain in population.domains))
    for name, number, least, most in (
        ("clients", size, 1, MAX_ANSWERS // widest),
        ("repeat", repeat, 1, MAX_REPEAT),
        ("dropouts", dropouts, 0, 0.99),
        ("liars", liars, 0, size),
        ("min_cohort", min_cohort, 1, MAX_ANSWERS),
        ("min_cell", min_cell, 1, MAX_ANSWERS),
        ("seed", seed or 0, 0, 2**128),
    ):
        if not least <= number <= most:
            raise InputError(
                f"{argument(name)} is {number}; give a number from {least} to {most:,}"
            )
    rng = np.random.default_rng(seed)
    cohort = population if size == len(population) else population.sample(size, rng)
    setting = setting_for(query, cohort, min_cohort, min_cell, tally_epsilon, helper)
    if size < (least := fewest_clients(setting)):
        raise InputError(
            f"this query needs {least:,} clients under these minimums, and there are {size:,}; "
            f"raise {argument('clients')} (rows are then drawn again) or lower "
            f"{argument('min_cohort')}"
        )
    runs = []
    for done in range(1, repeat + 1):
        if query.method in MANY_BIT_METHODS:
            epsilon = (Noise.of(query.epsilon, query.keep).epsilon or 0) / MILLION
            run = run_baseline(
                setting, epsilon, cohort.grids[0], rng, dropouts=dropouts, liars=liars
            )
        else:
            run = run_once(setting, cohort.grids, rng, dropouts=dropouts, liars=liars)
        runs.append(run)
        if progress:
            progress("simulating", done, repeat)
    return summary_of(query, cohort, runs)


def setting_for(
    query: Query,
    cohort: Population,
    min_cohort: int,
    min_cell: int,
    tally_epsilon: Number | None = None,
    helper: bool = False,
) -> Setting:
    """Check a query as a simulation takes it, which allows a little more than devices do."""
    domains, noise = cohort.domains, Noise.of(query.epsilon, query.keep)
    plain_mean = query.stat in ("mean", "sum") and len(domains) == 1 and not domains[0].categories
    millionths = None if tally_epsilon is None else _millionths(tally_epsilon)
    check_protection(query, has_helper=helper, has_tally_noise=bool(millionths))
    if query.method in MANY_BIT_METHODS:
        if helper or millionths:
            raise InputError(
                f"method {query.method} has no bits for a helper to hold or counts to add noise to; "
                "compare it without a helper or tally_epsilon"
            )
        check_query(replace(query, method="rounding"), domains)
        if not plain_mean or domains[0].length or query.bits_per_client != 1:
            raise InputError(f"method {query.method} gives only the mean or sum of one number")
        if noise.epsilon is None:
            raise InputError(
                f"method {query.method} is nothing but noise; give {argument('epsilon')}"
            )
    else:
        if query.method == "optimal" and query.bit_means is None and plain_mean:
            query = replace(query, bit_means=_true_bit_means(query, cohort))
        check_query(query, domains)
    spread = variance(millionths, query.bits_per_client)
    return Setting(query, domains, len(cohort), noise.keep, min_cohort, min_cell, spread, helper)


def _millionths(tally_epsilon: Number) -> int:
    try:
        epsilon = float(tally_epsilon)
    except (TypeError, ValueError, OverflowError):
        epsilon = math.nan
    if not 1 / MILLION <= epsilon <= MAX_EPSILON_A_BIT:
        raise InputError(
            f"{argument('tally_epsilon')} is {str(tally_epsilon)[:40]!r}; give a number from "
            f"0.000001 to {MAX_EPSILON_A_BIT}, like 1"
        )
    return round(epsilon * MILLION)


def fewest_clients(setting: Setting) -> int:
    """Return the smallest cohort that can be simulated."""
    return setting.min_cohort if setting.method in MANY_BIT_METHODS else minimum_cohort(setting)


def _true_bit_means(query: Query, cohort: Population) -> tuple[float, ...]:
    """An oracle for `optimal`, which shows the best that any allocation of bits could do."""
    [domain] = cohort.domains
    digits = Digits.of(Target.of(domain), Window(0, domain.steps), query.signed)
    values = [cohort.grids[0].ravel()]
    return tuple(float(answer_all(cell.probe, [domain], values).mean()) for cell in digits.cells)


def _ends(intervals: Intervals) -> Floats:
    """Return a row of lower ends and a row of upper ends."""
    return np.array(intervals, dtype=np.float64).reshape(-1, 2).T


def summary_of(query: Query, cohort: Population, runs: list[Estimate]) -> Simulation:
    """Judge some runs against the cohort's own statistic."""
    values = cohort.values()
    known: dict[object, Floats] = {}

    def truth_of(run: Estimate, clip: bool) -> Floats:
        key = run.edges, clip and (run.clipped_below, run.clipped_at)
        if key not in known:
            columns = clipped(values, run) if clip and run.edges is None else values
            known[key] = exact(query, cohort.domains, columns, run.edges)
        return known[key]

    good = [run for run in runs if run.estimate is not None]
    first = good[0] if good else runs[0]
    truth = truth_of(first, False)
    errors = [np.array(run.estimate) - truth_of(run, False) for run in good]
    widths = [np.diff(_ends(run.interval), axis=0)[0] / 2 for run in good]

    def holds(intervals: Intervals, target: Floats) -> np.typing.NDArray[np.bool_]:
        low, high = _ends(intervals)
        rounding = 1e-12 * np.abs(target) + 1e-15 * abs(float(cohort.domains[0].low))
        return np.asarray((low - rounding <= target) & (target <= high + rounding))

    def average(parts: list[Any]) -> float | None:
        return float(np.concatenate(parts).mean()) if parts else None

    square, size = (
        average([error**2 for error in errors]),
        math.hypot(*truth) / math.sqrt(len(truth)),
    )
    rmse = None if square is None else math.sqrt(square)
    return Simulation(
        stat=first.stat,
        method=first.method,
        clients=len(cohort),
        truth=truth.tolist() if first.labels else float(truth[0]) if len(truth) == 1 else None,
        estimates=[run.estimate for run in runs],
        intervals=[run.interval for run in runs],
        intervals_unclipped=[run.interval_unclipped for run in runs],
        clipped_at=[run.clipped_at for run in runs],
        clipped_below=[run.clipped_below for run in runs],
        share_above=[run.share_above for run in runs],
        rmse=rmse,
        nrmse=rmse / size if rmse is not None and size else None,
        bias=average(errors),
        half_width=average(widths),
        coverage=average([holds(run.interval, truth_of(run, True)) for run in good]),
        coverage_unclipped=average([holds(run.interval, truth_of(run, False)) for run in good]),
        coverage_whole_range=average(
            [holds(run.interval_unclipped, truth_of(run, False)) for run in good]
        ),
        failures=len(runs) - len(good),
        labels=first.labels,
        edges=[run.edges for run in runs] if first.edges else None,
        notes=first.notes,
    )
