"""The exact value of each statistic, for a simulation to compare its estimates with."""

import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from protocol.estimators import Estimate
from protocol.estimators.answers import Floats
from protocol.query import Query
from protocol.wire.domain import Domain


def exact(
    query: Query,
    domains: Sequence[Domain],
    columns: Sequence[Floats],
    edges: Sequence[float] | None = None,
) -> Floats:
    """Return the statistic of these values (codes, for categories), as an array of its parts."""
    domain, x, stat = domains[0], columns[0], query.stat
    if domain.categories is not None:
        return np.bincount(x.astype(np.int64), minlength=domain.steps + 1)[1:] / len(x)
    if stat == "histogram":
        # Half a step down, so that rounding cannot put a value on the wrong side of its edge.
        inner = np.array(edges or ())[1:-1] - float(domain.resolution) / 2
        return np.bincount(np.searchsorted(inner, x), minlength=len(inner) + 1) / len(x)
    if stat in ("mean", "sum"):
        if query.trim:
            x = _winsorised(x, query.trim)
        # From the first value, so that a constant column has exactly that mean.
        return np.atleast_1d((x[0] + (x - x[0]).mean(axis=0)) * (len(x) if stat == "sum" else 1))
    if stat in ("geomean", "logproduct"):
        logs = np.log(np.maximum(x, domain.value(domain.first_positive)))
        return np.array([math.exp(logs.mean()) if stat == "geomean" else logs.sum()])
    if stat in ("median", "quantile"):
        return np.quantile(x, [query.q or 0.5], method="inverted_cdf")
    if stat == "kendall":
        return np.array([_tau_b(*columns)])
    return np.array([_moment(query, *(column - column.mean() for column in columns))])


def clipped(columns: Sequence[Floats], estimate: Estimate) -> Sequence[Floats]:
    """Clip values as the estimate says that it did."""
    # A trimmed mean's interval is about the cohort's own quantiles, not the caps that were found.
    if estimate.clipped_at is None or estimate.trim:
        return columns
    lows, highs = np.array(estimate.clipped_below), np.array(estimate.clipped_at)
    if len(columns) == 1:
        return [columns[0].clip(lows, highs)]
    return [column.clip(*ends) for column, *ends in zip(columns, lows, highs, strict=True)]


def _winsorised(values: Floats, trim: float) -> Floats:
    """Cap the floor(trim * n) values at each end at the nearest value that remains."""
    capped = math.floor(Decimal(str(trim)) * len(values))
    ordered = np.sort(values)
    return np.clip(values, ordered[capped], ordered[-1 - capped])


def _moment(query: Query, x: Floats, y: Floats | None = None) -> float:
    variance = float(x @ x) / len(x)
    if y is not None:
        scale = math.sqrt(variance * y.var()) if query.stat == "correlation" else 1.0
        return float(x @ y) / len(x) / scale if scale else 0.0
    if query.stat in ("skewness", "kurtosis"):
        if not variance:
            return 0.0 if query.stat == "skewness" else 1.0
        return float(np.mean((x / math.sqrt(variance)) ** (3 if query.stat == "skewness" else 4)))
    if query.stat == "moment":
        return float(np.mean(x ** (query.order or 2)))
    return math.sqrt(variance) if query.stat == "std" else variance


def _tau_b(x: Floats, y: Floats) -> float:
    xs, ys = (np.unique(column, return_inverse=True)[1] for column in (x, y))

    def ties(keys: np.typing.NDArray[np.intp]) -> int:
        counts = np.unique(keys, return_counts=True)[1]
        return int(counts @ (counts - 1)) // 2

    pairs = len(xs) * (len(xs) - 1) // 2
    untied = pairs - ties(xs), pairs - ties(ys)
    decided = sum(untied) - pairs + ties(xs * len(xs) + ys)
    # With the rows in order of x, count the pairs that y reverses by the first bit they differ in.
    ranks, reversed_pairs = ys[np.lexsort((ys, xs))], 0
    for bit in reversed(range(int(ranks.max()).bit_length())):
        ones = ranks >> bit & 1
        before = ones.cumsum() - ones
        starts = np.searchsorted(ranks >> bit + 1, ranks >> bit + 1)
        reversed_pairs += int((before - before[starts]) @ (1 - ones))
        ranks = ranks[np.argsort(ranks >> bit, kind="stable")]
    return (decided - 2 * reversed_pairs) / math.sqrt(math.prod(untied)) if all(untied) else 0.0
