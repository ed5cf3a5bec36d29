"""The mean as the area under S(t), the share of clients above t.

The range is cut into bands. Clients go to bands in proportion to width * sqrt(S (1 - S) + noise),
which minimises the variance. A mean that finds its own range under noise is in `survey` instead.
"""

from collections.abc import Callable, Sequence

import numpy as np

from protocol.estimators.answers import Answers, Floats, Task
from protocol.estimators.bands import (
    Bands,
    area,
    ask_bands,
    crowded_share,
    merged,
    share_by_mass,
    share_out,
    spacing,
    to_policy_bounds,
    without_faint_ends,
)
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve
from protocol.estimators.fading import Tail
from protocol.estimators.ranging import affordable
from protocol.estimators.setting import Setting
from protocol.estimators.sketch import Sketch
from protocol.round_plan import Integers

# A band that looks empty is planned for as if so many clients were in it, since it still needs
# answers to show that it is empty; and more of them if it cannot be clipped away.
_DOUBT, _UNCLIPPED_DOUBT = 2.5, 16
# Under noise a window grows in a round by its width over this, at most. After a longer leap too
# few clients would be left to expose a false alarm, and the last round has no successor at all.
_GROWTH_PARTS, _LAST_GROWTH_PARTS = 3, 8

# The part of the cells that a round can afford which become bands: more while the curve is vague,
# and most if the answers serve higher moments. Those also re-cut a band sooner: when it is due the
# clients of `_FINE_CROWDED` new ones.
_BANDS, _EXTRA_BANDS_IF_VAGUE, _FINE_BANDS, _FINE_CROWDED = 0.5, 0.4, 0.8, 2

# Anything may lie beyond a window of so few steps, or one whose tail falls more slowly than this.
_POINT_LIKE, _SLOW_SLOPE = 16, 1.2
# The share of clients who look past one end, and their most bands: if it is open-ended, and if not.
_OPEN_LOOKOUTS, _USUAL_LOOKOUTS = (0.4, 8), (0.04, 3)
_LOOKOUT_REACH = 8  # The usual ones look this many times as far as the window's end.
_LOOKOUT_FADING = 50  # Noise blinds them: their share is halved at a noise variance of 1 / this.
_CELLS_PER_LOOKOUT = 1.5  # Each band of them gets this many times a cell's room.
_FULLER_LOOKOUTS = 3  # And this many times that under tally noise, which hides a few ones.
_NOISELESS_ROUNDING = 0.6  # Without noise even a thin band is useful, so their count rounds up.

# A planned window is narrowed only if it proves this many times too wide.
_TOO_WIDE = 3
# Without noise an empty band adds no error, so one is taken whole if its middle is within this
# part of its width of being wanted. That is halved at a noise variance of 1 / `_GRACE_FADING`.
_GRACE, _GRACE_FADING = 0.35, 100


def measure(
    located: Sketch,
    sizes: Sequence[int],
    *,
    clip: bool,
    power: int = 1,
    guess: Curve | None = None,
    lever: Callable[[Curve], Floats] | None = None,
) -> Task[tuple[Mean, Bands | None]]:
    """Find the mean in one round for each size. A band that is asked again pools its answers.

    `lever` says how much each threshold matters, if the answers are to serve another statistic.
    """
    setting, target = located.setting, located.target
    budget = sum(sizes) * setting.bits
    only_centring = power > 1 and lever is None
    horizon = setting.cohort * setting.bits if only_centring else budget
    doubt = (_DOUBT if clip else _UNCLIPPED_DOUBT) / budget
    bands: Bands | None = None
    sketch = located
    for turn, size in enumerate(sizes, 1):
        curve = guess if guess is not None and not len(sketch) else Curve.fit(sketch)
        low, high = target.low, target.high
        if clip:
            low, high = curve.clip_points(setting.noise, horizon, power, final=turn == len(sizes))
        if bands is not None and setting.is_noisy:
            low, high = _within_growth(bands, low, high, turn == len(sizes))
        cost = curve.cost(setting.noise + doubt) * (lever(curve) if lever else 1)
        planned, counts = _plan(setting, curve, cost, (low, high), size, bands, bool(lever))
        answers = yield from ask_bands(target, planned, size, counts)
        if not answers.reports.any():
            continue
        if bands is not None:
            under = bands.edges[1:] <= planned.edges[0]
            over = bands.edges[:-1] >= planned.edges[-1]
            located = bands.into(located, under | over)
        bands = Bands(planned.edges, planned.answers + answers, planned.low, planned.high)
        sketch = bands.into(located)
    if bands is None:
        return Mean.unknown(target), None

    curve = Curve.fit(sketch)
    first, last = 0, len(bands.edges) - 1
    if clip:
        first, last = _final_window(setting, bands, curve, horizon, power, only_centring)
    window = sketch.window(int(bands.edges[first]), int(bands.edges[last]))
    gaps = not bands.answers.reports[first:last].all()
    span = area(setting, bands, first, last)
    if bands.answers.tally_noise.any():
        span = without_faint_ends(setting, bands, curve, (first, last), span)
    return Mean(span, window, gaps=gaps, curve=curve, sketch=sketch), bands


def _within_growth(bands: Bands, low: int, high: int, final: bool) -> tuple[int, int]:
    """Hold a new window to a short step from the last one."""
    growth = (bands.high - bands.low) // (_LAST_GROWTH_PARTS if final else _GROWTH_PARTS)
    low, high = max(low, bands.low - growth), min(high, bands.high + growth)
    return (low, high) if low < high else (bands.low, bands.high)


def _plan(
    setting: Setting,
    curve: Curve,
    cost: Floats,
    window: tuple[int, int],
    size: int,
    old: Bands | None,
    fine: bool,
) -> tuple[Bands, Integers]:
    """Cut bands, keeping old ones unless they have proved too coarse, and share out clients."""
    (low, high), most = window, affordable(setting, size, None)
    by_mass = share_by_mass(curve)
    density = (1 - by_mass) * curve.inside(cost, low, high)
    density += by_mass * curve.inside(curve.mass, low, high)
    used = _FINE_BANDS if fine else _BANDS + _EXTRA_BANDS_IF_VAGUE * curve.vagueness
    count = int(np.clip(most * used, 1, setting.most_bands(size)))
    cuts = np.rint(curve.split(spacing(setting, curve, density), np.arange(1, count) / count))
    edges = np.r_[low, np.clip(cuts, low, high), high]
    for side, tail, end in (-1, curve.lower, low), (1, curve.upper, high):
        posts, share = _lookouts(setting, curve, side, tail, end, most, high - low)
        edges = np.r_[edges, posts]
        for band in zip([end, *posts], posts, strict=False):
            density += share / len(posts) * curve.inside(np.diff(curve.edges), *sorted(band))
    edges = np.unique(edges)
    held = Answers.none(len(edges) - 1)
    if old is not None:
        too_much = _FINE_CROWDED / count if fine else crowded_share(count, old)
        coarse = curve.between(density, old.edges) > too_much * density.sum()
        edges, held = merged(edges, old, coarse)

    wanted = curve.between(density, edges) / density.sum()
    return Bands(edges, held, low, high), share_out(setting, size, wanted, held)


def _lookouts(
    setting: Setting, curve: Curve, side: int, tail: Tail, end: int, most: int, core: int
) -> tuple[list[float], float]:
    """Return the outer edges of bands past one end of the window, and their share of clients."""
    target = curve.target
    limit = abs((target.high if side > 0 else target.low) - curve.centre)
    start = max(abs(end - curve.centre), 1.0)
    if core <= _POINT_LIKE or tail.slope < _SLOW_SLOPE:
        reach, (share, most_bands) = limit, _OPEN_LOOKOUTS
    else:
        # Also look as far again past the origin, where values of the other sign would be.
        reach = min(max(_LOOKOUT_REACH * start, 2 * abs(curve.centre - target.origin)), limit)
        share, most_bands = _USUAL_LOOKOUTS
    share /= 1 + _LOOKOUT_FADING * setting.flip_noise
    filled = share * most / _CELLS_PER_LOOKOUT + (0 if setting.is_noisy else _NOISELESS_ROUNDING)
    if setting.tally_variance and filled >= 1:
        filled = max(filled / _FULLER_LOOKOUTS, 1)
    octaves = np.ceil(np.log2(max(reach / start, 1)))
    count = int(min(most_bands, filled, octaves))
    if count < 1:
        return [], 0.0
    posts = np.rint(curve.centre + side * np.geomspace(start, reach, count + 1)[1:])
    posts = np.unique(np.clip(posts, target.low, target.high))[::side]
    return posts[side * (posts - end) > 0].tolist(), share


def _final_window(
    setting: Setting, bands: Bands, curve: Curve, horizon: int, power: int, only_centring: bool
) -> tuple[int, int]:
    """Return the first and last edge to count between.

    That is the planned window, widened to wherever clients were found, or narrowed if it has
    turned out far too wide. If a later phase does the real measuring, thinly asked bands do
    little harm, and the window grows to wherever clients are likely.
    """
    edges, centre, target = bands.edges, curve.centre, curve.target
    low, high = curve.clip_points(setting.noise, horizon, power)
    tolerance = _TOO_WIDE ** (1 / power**2)
    if centre - bands.low < tolerance * (centre - low):
        low = min(low, bands.low) if only_centring else bands.low
    if bands.high - centre < tolerance * (high - centre):
        high = max(high, bands.high) if only_centring else bands.high
    middles = (edges[:-1] + edges[1:] - 1) / 2
    grace = np.diff(edges) * _GRACE / (1 + _GRACE_FADING * setting.noise)
    wanted = middles >= np.minimum(low - grace, centre - curve.lower.seen)
    wanted &= middles <= np.maximum(high + grace, centre + curve.upper.seen)
    if setting.is_noisy:
        # Bands outside the plan were thinly asked, and one false alarm there would swamp the rest.
        wanted &= (middles >= bands.low) & (middles <= bands.high)
    wanted[np.clip(np.searchsorted(edges, centre, "right") - 1, 0, len(middles) - 1)] = True
    first, last = int(np.argmax(wanted)), len(wanted) - int(np.argmax(wanted[::-1]))

    return (first, last) if power > 1 else to_policy_bounds(setting, target, bands, first, last)
