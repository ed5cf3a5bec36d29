"""A trimmed mean: the outer share Q at each end is capped at the nearest value that remains.

That is the mean clipped to the Q and 1 - Q quantiles, also called the winsorised mean. The same
threshold answers find both quantiles and the area between them. Fewer than Q of the devices,
whatever they answer, cannot move the window far.
"""

import math
from collections.abc import Sequence

import numpy as np

from protocol.estimators.answers import Floats, Task
from protocol.estimators.bands import area
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve
from protocol.estimators.fading import count_sure, outward, quartile_distance
from protocol.estimators.intervals import Span
from protocol.estimators.quantiles import read_quantile
from protocol.estimators.sketch import Sketch
from protocol.estimators.survey import survey
from protocol.estimators.targets import Window

# A cap may lie this many times as far from the median as more than Q of the clients surely reach.
# Otherwise a share of liars just under Q could carry it off by chance.
_MOST_UNPROVEN_REACH = 3
_MARGIN = 1.2  # Questions go this many times as far as a cap, so that it can still move outwards.
# The share of clients who look past each cap until its quantile is bounded, and the power of the
# distance by which they thin out.
_LOOKING = 0.25
_LOOKING_DECAY = 0.6
_POOLS = (1, 2, 4, 8, 16, 32, 64, 128)  # Bands are many and thin, so large pools are tested too.
_DOUBT = 2.5  # A band that looks empty is planned for as if this many clients were in it.


def trimmed_mean(sketch: Sketch, sizes: Sequence[int], trim: float) -> Task[Mean]:
    """Find a trimmed mean in one round for each size."""
    setting = sketch.setting
    sketch, bands = yield from survey(sketch, sizes, lambda known, _: _aim(known, trim))
    if bands is None:
        return Mean.unknown(sketch.target)
    curve = Curve.fit(sketch)
    lower, upper = _quantiles(sketch, curve, trim)
    first, last = (int(np.argmin(np.abs(bands.edges - cap.value))) for cap in (lower, upper))
    window = sketch.window(int(bands.edges[first]), int(bands.edges[last]))
    span = area(setting, bands, first, last).within(window.low, window.high)
    span = _allowing_for_caps(span, window, lower, upper, trim)
    gaps = not bands.answers.reports[first:last].all()
    return Mean(span, window, gaps=gaps, curve=curve, sketch=sketch)


def _quantiles(sketch: Sketch, curve: Curve, trim: float) -> tuple[Span, Span]:
    """Estimate both caps. Each estimate, but not its interval, is held to what the answers prove."""
    rate = 0.5 + (trim - 0.5) * sketch.setting.signal
    reaches = []
    for side in -1, 1:
        bands = outward(sketch, curve.centre, side)
        quartile = quartile_distance(sketch, curve.centre, bands)
        sure = bands.distances[: count_sure(bands, quartile, rate)]
        reaches.append(_MOST_UNPROVEN_REACH * sure.max(initial=quartile))
    lower, upper = (read_quantile(sketch, q, _POOLS) for q in (trim, 1 - trim))
    low = max(lower.value, curve.centre - reaches[0])
    high = max(min(upper.value, curve.centre + reaches[1]), low)
    return lower._replace(value=low), upper._replace(value=high)


def _aim(sketch: Sketch, trim: float) -> tuple[Curve, Floats]:
    """Ask between the caps, and past each for as far as its quantile may lie."""
    setting, curve = sketch.setting, Curve.fit(sketch)
    lower, upper = _quantiles(sketch, curve, trim)
    low, high = (curve.centre + _MARGIN * (cap.value - curve.centre) for cap in (lower, upper))
    low, high = min(low, high) - 1, max(low, high) + 1
    cost = curve.cost(setting.noise + _DOUBT / setting.cohort)
    density = curve.inside(cost, low, high)
    distances = np.abs((curve.edges[:-1] + curve.edges[1:]) / 2 - curve.centre) + 1
    thinning = np.diff(curve.edges) / distances ** (1 + _LOOKING_DECAY)
    for start, end in (lower.low, low), (high, upper.high):
        if start < end:
            density += _LOOKING * curve.inside(thinning, start, end)
    return curve, density / density.sum()


def _allowing_for_caps(span: Span, window: Window, lower: Span, upper: Span, trim: float) -> Span:
    """Widen the interval of the mean within `window`, since the true quantiles lie elsewhere.

    Moving a cap inwards to its quantile moves at most the share `trim` of the values with it.
    Moving it outwards moves at most the share that is beyond it.
    """
    down = math.hypot(
        span.value - span.low,
        trim * max(window.high - upper.low, 0),
        window.share_below * max(window.low - lower.low, 0),
    )
    up = math.hypot(
        span.high - span.value,
        trim * max(lower.high - window.low, 0),
        window.share_above * max(upper.high - window.high, 0),
    )
    return Span(span.value, span.value - down, span.value + up)
