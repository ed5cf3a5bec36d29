"""Central moments of one metric from the same threshold answers that give its mean.

The mean of any g(x) is g(low) plus the area under g'(t) S(t), so every client's bit serves every
moment at once, where bits of x^2, x^3 and x^4 would each need clients of their own.
"""

import math

import numpy as np

from protocol.estimators.answers import Floats, Task
from protocol.estimators.bands import Bands
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span, weighted_sum
from protocol.estimators.means import schedule
from protocol.estimators.ranging import locate
from protocol.estimators.setting import Setting
from protocol.estimators.sketch import falling_fit
from protocol.estimators.targets import Target
from protocol.estimators.thresholds import measure

# Every threshold keeps this part of its usual weight, even where the statistic seems not to feel it.
_LEAST_LEVER = 0.25
# Slopes are found by nudging each moment by this part of its scale, taken to be at least a tenth
# of a step.
_NUDGE, _LEAST_SCALE = 1e-6, 0.1


def central(order: int, *about_centre: float) -> float:
    """Return a moment about the mean, given the first moments about any other centre."""
    moments = 1.0, *about_centre
    drift = about_centre[0]
    return sum(math.comb(order, k) * moments[k] * (-drift) ** (order - k) for k in range(order + 1))


def standardised(order: int, *about_centre: float) -> float:
    """Return a central moment in units of the standard deviation; 0 if there is none."""
    scale = max(central(2, *about_centre), 0) ** (order / 2)
    return central(order, *about_centre) / scale if scale > 1e-100 else 0.0


def shape(setting: Setting, order: int, standardise: bool) -> Task[tuple[Span, Mean]]:
    """Find a central moment on the grid, or its ratio to that power of the deviation."""
    target, clip = Target.of(setting.domains[0]), setting.query.find_range

    def lever(curve: Curve) -> Floats:
        # How far the statistic moves when a client crosses each threshold, never quite zero.
        mass = curve.mass / curve.mass.sum()
        offsets = (curve.edges[:-1] + curve.edges[1:]) / 2 - curve.centre
        offsets -= mass @ offsets
        z = offsets / max(math.sqrt(mass @ offsets**2), 0.5)
        pull = z ** (order - 1) - mass @ z ** (order - 1)
        if standardise:
            pull -= (mass @ z**order) * z
        return np.asarray(np.abs(pull) + _LEAST_LEVER * (1 + np.abs(z) ** (order - 1)))

    rounds = schedule(setting, setting.cohort, target.depth, clip=clip, zoom=True)
    sketch = yield from locate(setting, target, rounds.locating)
    mean, bands = yield from measure(sketch, rounds.measuring, clip=clip, power=order, lever=lever)
    if bands is None:
        return Span(0, 0, 0), mean
    span = _moment(setting, bands, mean, order, standardise)
    if standardise:
        # The interval is linear in the answers, and a ratio is not: allow for a smaller divisor.
        variance = _moment(setting, bands, mean, 2, False)
        if variance.low <= 0:
            return Span(span.value, -math.inf, math.inf), mean
        stretch = (variance.value / variance.low) ** (order / 4)
        span = span.through(lambda end: span.value + stretch * (end - span.value))
    return span, mean


def _moment(setting: Setting, bands: Bands, mean: Mean, order: int, standardise: bool) -> Span:
    answers, window = bands.answers, mean.window
    known = answers.reports > 0
    levels = answers.means(setting.signal)
    middles = (bands.edges[:-1] + bands.edges[1:]) / 2
    smooth = np.clip(falling_fit(levels[known], answers.reports[known]), 0, 1)
    smooth = np.interp(middles, middles[known], smooth)
    levels = np.where(known, levels, smooth)

    # In units of the window, so that high powers stay in range.
    unit = float(window.high - window.low)
    edges = (np.clip(bands.edges, window.low, window.high) - mean.span.value) / unit
    powers = np.arange(1, order + 1)[:, None]
    rises = np.diff(edges**powers)
    # A band's answers give the average of S, but not how S falls inside it. The extremes are flat,
    # and a cliff between its neighbours' levels; an even slope is a third of the way to the cliff.
    before, after = np.r_[1, smooth[:-1]], np.r_[smooth[1:], 0]
    where = (smooth - after) / np.maximum(before - after, 1e-12)
    upper = (edges[:-1] + where * np.diff(edges)) ** powers - edges[:-1] ** powers
    cliffs = (before - after) * (upper - where * rises) * (1 - np.diff(bands.edges) ** -2)
    # So this is a third if the band's level is midway between them, and 1 if it equals either.
    steepness = 1 - 8 / 3 * where * (1 - where)
    moments = edges[0] ** powers[:, 0] + rises @ levels + cliffs @ steepness

    function = standardised if standardise else central
    value = function(order, *moments)
    nudges = _NUDGE * max(math.sqrt(abs(moments[1])), _LEAST_SCALE / unit) ** powers[:, 0]
    slopes = (
        np.array([function(order, *(moments + row)) - value for row in np.diag(nudges)]) / nudges
    )
    linear = weighted_sum(answers, slopes @ rises, setting.signal)
    shapes = np.stack([-steepness, 1 - steepness]) * (slopes @ cliffs)
    span = linear.moved_to(value).widened(float(np.abs(slopes @ rises) @ ~known) / 2)
    span = Span(value, span.low + shapes.min(axis=0).sum(), span.high + shapes.max(axis=0).sum())
    if order == 2:
        # Centring on an estimate of the mean takes off that estimate's squared error.
        span = span._replace(high=span.high + ((mean.span.high - mean.span.low) / 2 / unit) ** 2)
    return span.through(lambda end: end * (1.0 if standardise else unit**order))
