"""The two baselines that send a whole noisy number. They exist to be compared with, not run."""

import math

import numpy as np

from protocol.estimators import Estimate, Setting
from protocol.estimators.answers import Floats
from protocol.estimators.intervals import Z
from protocol.round_plan import Integers


def run_baseline(
    setting: Setting,
    epsilon: float,
    grid: Integers,
    rng: np.random.Generator,
    *,
    dropouts: float,
    liars: int,
) -> Estimate:
    """Estimate a mean or sum by `laplace` or `piecewise`. Liars send the top of the range."""
    query, [domain] = setting.query, setting.domains
    honest = rng.permutation(grid)[liars:]
    scaled = 2 * honest[rng.random(len(honest)) >= dropouts] / domain.steps - 1
    if query.method == "laplace":
        sent, top = scaled + rng.laplace(0, 2 / epsilon, len(scaled)), 1.0
    else:
        top = 1 / math.tanh(epsilon / 4)
        sent = _piecewise(scaled, top, rng)
    sent = np.r_[sent, np.full(liars, top)]
    if len(sent) < max(setting.min_cohort, 2):
        return Estimate(stat=query.stat, method=query.method)
    reach = Z * sent.std(ddof=1) / math.sqrt(len(sent))
    points = (np.clip(sent.mean() + reach * np.array([0, -1, 1]), -1, 1) + 1) / 2 * domain.steps
    times = setting.cohort if query.stat == "sum" else 1
    value, low, high = (domain.value(point) * times for point in points)
    return Estimate(
        stat=query.stat,
        method=query.method,
        estimate=value,
        interval=(low, high),
        interval_unclipped=(low, high),
        clipped_at=domain.value(domain.steps),
        share_above=1.0,
        clipped_below=domain.value(0),
        share_below=1.0,
    )


def _piecewise(values: Floats, top: float, rng: np.random.Generator) -> Floats:
    """Send a number in -top..top, e^epsilon times likelier within a stretch around the value."""
    left = (top + 1) / 2 * values - (top - 1) / 2
    where = rng.random(len(values))
    outside = where * (top + 1) - top
    outside += (outside >= left) * (top - 1)
    near = rng.random(len(values)) < (top + 1) / (2 * top)
    return np.where(near, left + where * (top - 1), outside)
