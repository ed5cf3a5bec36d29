"""Rounds that measure and look further out at the same time, and the mean under noise by them."""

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
    to_policy_bounds,
)
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve
from protocol.estimators.ranging import affordable
from protocol.estimators.setting import Setting
from protocol.estimators.sketch import Sketch
from protocol.estimators.tails import Tails
from protocol.round_plan import Integers

# Given the answers so far and the round's number, a curve and a share of clients for each interval.
Aim = Callable[[Sketch, int], tuple[Curve, Floats]]

# This share of all answers should lie clear of the body before the last round, so that a minority
# would have shown. It takes no more than `_MOST_WATCH` of any one round.
_WATCH = 0.3
_MOST_WATCH = 0.55
# The middle part of the belief that a round serves. The last has no successor to follow up a hint.
_HEDGE, _LAST_HEDGE = 0.96, 0.7

_BANDS_OF_AFFORDABLE = 0.6  # Fewer bands than a round could fill, to leave room for old ones.
_UNASKED = 0.005  # This much of the density is cut off at each end, where it is thinnest.
_NEAR_BOUND = 1 / 8  # Bands go on to a policy's bound if it is within this part of their span.
# A band is cut again, and its answers then only inform the laws, in two cases. One: it is crowded,
# and holds under this part of what it is about to be given.
_LITTLE_LOST = 0.15
# Two: it spans over so many octaves, so that a tail could end unseen inside it, and it is due the
# clients of so many bands. Octaves are counted from this part of the bands' span.
_WIDE_OCTAVES, _BUSY_BANDS, _INNERMOST = 0.4, 1.5, 1 / 50


def noisy_mean(sketch: Sketch, sizes: Sequence[int]) -> Task[Mean]:
    """Find a mean under noise in one round for each size, with a window that follows the evidence."""
    setting, target = sketch.setting, sketch.target
    answers = [size * setting.bits for size in sizes]
    budget = sum(answers)

    def aim(known: Sketch, turn: int) -> tuple[Curve, Floats]:
        tails = Tails.fit(known)
        if turn == len(sizes) - 1:
            return tails.curve, tails.density(budget, _LAST_HEDGE)
        density = tails.density(budget, _HEDGE)
        watch = tails.watch(budget, _WATCH * budget, density * sum(answers[turn:-1]))
        watch /= max(answers[turn], watch.sum() / _MOST_WATCH)
        return tails.curve, watch + (1 - watch.sum()) * density

    sketch, bands = yield from survey(sketch, sizes, aim)
    if bands is None:
        return Mean.unknown(target)
    tails, reports, tally_noise = (
        Tails.fit(sketch),
        bands.answers.reports,
        bands.answers.tally_noise,
    )
    first, last = to_policy_bounds(
        setting, target, bands, *tails.window(bands.edges, reports, tally_noise)
    )
    window = sketch.window(int(bands.edges[first]), int(bands.edges[last]))
    span = area(setting, bands, first, last).within(window.low, window.high)
    levels = bands.answers.means(setting.signal)[first:last]
    span = tails.adjusted(
        span, bands.edges[first : last + 1], levels, reports[first:last], tally_noise[first:last]
    )
    gaps = not reports[first:last].all()
    span = span.within(target.low, target.high)
    return Mean(span, window, gaps=gaps, curve=tails.curve, sketch=sketch)


def survey(sketch: Sketch, sizes: Sequence[int], aim: Aim) -> Task[tuple[Sketch, Bands | None]]:
    """Ask where `aim` says. Return every answer, and the last bands with the answers they kept."""
    setting, target = sketch.setting, sketch.target
    bands: Bands | None = None
    for turn, size in enumerate(sizes):
        if len(sketch):
            curve, density = aim(sketch, turn)
        else:
            curve = Curve.blind(target)
            density = curve.inside(curve.cost(setting.noise), target.low, target.high)
        by_mass = share_by_mass(curve)
        density = (1 - by_mass) * density + by_mass * curve.mass / curve.mass.sum()
        planned, counts = _plan(setting, curve, density, size, bands)
        answers = yield from ask_bands(target, planned, size, counts)
        if answers.reports.any():
            sketch = sketch.including(planned.edges[:-1], planned.edges[1:] - 1, answers)
            bands = Bands(planned.edges, planned.answers + answers, planned.low, planned.high)
    return sketch, bands


def _plan(
    setting: Setting, curve: Curve, density: Floats, size: int, old: Bands | None
) -> tuple[Bands, Integers]:
    """Cut bands of equal density, keeping old ones unless too coarse, and share out clients."""
    target = curve.target
    count = int(
        np.clip(_BANDS_OF_AFFORDABLE * affordable(setting, size, None), 1, setting.most_bands(size))
    )
    shares = np.r_[_UNASKED, np.arange(1, count) / count, 1 - _UNASKED]
    edges = np.rint(curve.split(density, shares))
    low, high = edges[0], edges[-1]
    near = _NEAR_BOUND * (high - low)
    edges[0] = target.low if low - target.low <= near else low - 1
    edges[-1] = target.high if target.high - high <= near else high + 1
    edges = np.unique(np.clip(edges, target.low, target.high))
    held = Answers.none(len(edges) - 1)
    if old is not None:
        due = curve.between(density, old.edges)
        little_lost = old.answers.reports < _LITTLE_LOST * due * size * setting.bits
        crowded = (due > crowded_share(count, old)) & little_lost
        distances = np.abs(old.edges - curve.centre) + _INNERMOST * (high + 1 - low)
        wide = (np.abs(np.diff(np.log2(distances))) > _WIDE_OCTAVES) & (due > _BUSY_BANDS / count)
        edges, held = merged(edges, old, crowded | wide)
    counts = share_out(setting, size, curve.between(density, edges), held)
    return Bands(edges, held, int(edges[0]), int(edges[-1])), counts
