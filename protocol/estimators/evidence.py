"""What counts prove about the shares behind them, with or without noise on the tallies.

A count's `tally_noise` is the variance of that noise. With it, a count may be negative or above its
reports, and a few ones no longer prove that anybody is there.
"""

import math

import numpy as np

from protocol.estimators.answers import Floats

# The best of several pooled bounds is reported, so each is stricter than a lone 95% bound.
_BOUND_Z = 2.6
_LAPLACE_TAIL = (
    1.5  # That far out, Laplace noise is like normal noise of this many times its variance.
)

# Chernoff's bound is tried at these parts of the steepest tilt that the noise allows.
_TILTS = np.r_[0, np.geomspace(1e-4, 0.5, 56), 1 - np.geomspace(0.4, 1e-3, 14)]
_STEEPEST = 20.0


def surprise(reports: Floats, ones: Floats, tally_noise: Floats, rate: float) -> Floats:
    """Return the log likelihood ratio against `rate`, negative where fewer ones were seen."""
    if tally_noise.any():
        return _surprise_under_noise(reports, ones, tally_noise, rate)
    seen = np.clip(ones / reports, 1e-300, 1 - 1e-16)
    ratio = ones * np.log(seen / rate) + (reports - ones) * np.log((1 - seen) / (1 - rate))
    return np.where(seen > rate, ratio, -ratio)


def _surprise_under_noise(
    reports: Floats, ones: Floats, tally_noise: Floats, rate: float
) -> Floats:
    """Return the exponent of Chernoff's bound, which without noise is the ratio above.

    A normal approximation would be fooled, as Laplace noise has far heavier tails. The least of the
    variances is taken to be one draw's. If it is several draws', that only understates the evidence.
    """
    draw = float(tally_noise[tally_noise > 0].min())
    signs = np.where(ones > rate * reports, 1.0, -1.0)
    tilts = _TILTS * min(math.acosh(1 + 1 / draw), _STEEPEST)
    of_noise = -np.log1p(-2 * draw * np.sinh(tilts / 2) ** 2)
    of_answer = np.log1p(rate * np.expm1([tilts, -tilts]))[(signs < 0).astype(np.intp)]
    exponents = np.outer(signs * ones, tilts) - reports[:, None] * of_answer
    exponents -= np.outer(tally_noise / draw, of_noise)
    return np.asarray(signs * exponents.max(axis=1))


def least_bound(reports: Floats, ones: Floats, tally_noise: Floats, signal: float) -> float:
    """Return the lowest of Wilson's upper bounds on the true shares behind these counts."""
    square, ones = _BOUND_Z**2, np.clip(ones, 0, reports)
    variance = ones * (reports - ones) / np.maximum(reports, 1) + _LAPLACE_TAIL * tally_noise
    spread = np.sqrt(variance + square / 4)
    rate = float(((ones + square / 2 + _BOUND_Z * spread) / (reports + square)).min(initial=1))
    # Under noise a lucky count can put the bound below zero, which no sample could justify.
    floor = square / (float(reports.max(initial=0)) + square)
    return min(max(0.5 + (rate - 0.5) / signal, floor), 1.0)
