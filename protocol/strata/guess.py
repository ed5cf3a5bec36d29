"""Where the next round's values may lie. A poor guess costs accuracy, never coverage.

The next devices need not be like the last. So a guess is a mixture: what was seen, what the last
period saw, and values spread evenly over the window, which bounds the cost of being wrong.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from protocol.estimators import Setting
from protocol.estimators.answers import Floats
from protocol.estimators.curve import Curve
from protocol.estimators.sketch import Sketch
from protocol.estimators.tails import Tails
from protocol.estimators.targets import Target
from protocol.strata.drift import is_drifting
from protocol.strata.evidence import Evidence
from protocol.strata.fitting import fit
from protocol.strata.needs import QUANTILES, highest_power, is_wide, may_clip
from protocol.strata.outside import TO_ASK, beyond
from protocol.strata.prior import Summary

# By whether rounds have been found to differ (None if that is not known yet): the share of
# questions that is spread evenly, and how far the window is stretched about its centre.
_EVEN_SHARE = {False: 0.15, None: 0.4, True: 0.65}
_STRETCH = {False: 1.1, None: 1.4, True: 3.0}
_STRETCH_UNDER_NOISE = {False: 1.05, None: 1.2, True: 2.0}
_FOLLOWING_SHARE = 0.6  # The even share of a window that has just been widened to a minority.
_EVEN_DOUBT = 0.1  # Variance added to the even curve's cost, so that its ends are asked too.
_EMPTY_DOUBT = 4  # Answers' worth of doubt that a stretch is as empty as it looks.
_NEAR_BOUND = 0.3  # A window that ends within this share of itself from a bound goes to the bound.
_PAST_SEEN = 3  # A mean's window goes at most this many times as far as devices were seen.
# But it goes so far past these quantiles, even where they are only bracketed.
_PAST_BULK, _BULK = 1.5, np.array([0.1, 0.9])
# Under noise, the part of the belief in a tail that is followed up, the share of those questions
# that is cut from each end, and how many windows further out that must and may lead.
_HEDGE, _UNASKED = 0.8, 0.02
_LEAST_HINT, _MOST_HINT = 2, 50
_PAST_CAPS = 1.5  # How far past its caps, from the centre, a trimmed mean is measured.


class Belief(NamedTuple):
    """One curve in a mixture, and the variance to allow for where it says that nobody is."""

    weight: float
    curve: Curve
    doubt: float
    within: tuple[int, int] | None = None  # If set, it has no say outside this part of the window.


@dataclass(frozen=True, repr=False)
class Guess:
    """A window for the next round, and curves for its values, the most trusted first."""

    target: Target
    low: int
    high: int
    beliefs: list[Belief]
    drifting: bool | None = None
    blind: bool = False

    @property
    def curve(self) -> Curve:
        """The most trusted curve."""
        return self.beliefs[0].curve

    @property
    def mean(self) -> int:
        """The mean of that curve, clipped to the window."""
        edges = np.clip(self.curve.edges, self.low, self.high)
        return round(float(edges[0] + np.diff(edges) @ self.curve.levels))

    def cuts(self, shares: Floats, density: Callable[[Belief], Floats]) -> Floats:
        """Return the positions below which these shares of a mixed density lie."""
        edges, below = self.cumulative(density)
        return np.asarray(np.interp(shares, below, edges))

    def cumulative(self, density: Callable[[Belief], Floats]) -> tuple[Floats, Floats]:
        """Return positions across the window, and the share of a mixed density below each."""
        every = [belief.curve.edges for belief in self.beliefs]
        edges = np.unique(
            np.clip(np.concatenate([*every, [self.low, self.high]]), self.low, self.high)
        )
        mixed = np.zeros(len(edges) - 1)
        for belief in self.beliefs:
            inside = edges if belief.within is None else np.clip(edges, *belief.within)
            amounts = belief.curve.between(density(belief), inside)
            mixed += belief.weight * amounts / (amounts.sum() or 1)
        return edges, np.r_[0, mixed.cumsum()] / mixed.sum()


def guess_at(evidence: Evidence, target: Target, summary: Summary | None) -> Guess:
    """Guess from the closed rounds and the last period."""
    setting, sketch = evidence.setting, evidence.sketch(target, evidence.parts)
    if not len(sketch) and summary is None:
        return _blind(target)
    sketches, drifting = [sketch], is_drifting(evidence, target)
    if drifting:
        sketches.append(evidence.sketch(target, evidence.parts_of(evidence.rounds[-1])))
    curves, tails = [fit(each) for each in sketches if len(each)], tails_of(sketch, drifting)
    windows = [window_of(setting, curve, tails) for curve in curves]

    stretch = (_STRETCH_UNDER_NOISE if setting.is_noisy else _STRETCH)[drifting]
    if summary is not None and drifting is not False:
        # The last period saw a whole day, where this one's first arrivals may be far from typical.
        stretch = _STRETCH[False]
        curves.append(summary.curve(target))
        windows.append((summary.low, summary.high))
    if summary is not None and curves[0].centre > summary.high:
        stretch = _STRETCH[drifting]
    stretched = _stretched(windows, curves[0].centre, stretch ** (1 / highest_power(setting)))
    usual = _settled(setting, target, *stretched, drifting)
    low, high = usual if setting.query.trim else _following(sketch, tails, *usual)

    even = _EVEN_SHARE[drifting if summary is None else bool(drifting)]
    if is_wide(target):
        even *= 1 - curves[0].vagueness / 2  # Even steps suit only a window of the right size.
    if (low, high) != usual:
        even = max(even, _FOLLOWING_SHARE)
    # The watch may be wrong about a minority, so the curves' part of the round stays where it was.
    doubt = _EMPTY_DOUBT / max(setting.cohort * setting.bits, 100)
    beliefs = [Belief((1 - even) / len(curves), curve, doubt, usual) for curve in curves]
    beliefs.append(Belief(even + 1e-6, even_curve(target, low, high), _EVEN_DOUBT))
    return Guess(target, low, high, beliefs, drifting)


def _blind(target: Target) -> Guess:
    curve = Curve.blind(target) if is_wide(target) else even_curve(target, target.low, target.high)
    return Guess(target, target.low, target.high, [Belief(1.0, curve, _EVEN_DOUBT)], blind=True)


def _stretched(windows: list[tuple[int, int]], centre: float, factor: float) -> tuple[int, int]:
    """Return one window that holds all of these, stretched about a centre."""
    low, high = min(each[0] for each in windows), max(each[1] for each in windows)
    centre = min(max(centre, low), high)
    return int(centre - factor * (centre - low)), int(centre + factor * (high - centre)) + 1


def _following(sketch: Sketch, tails: Tails | None, low: int, high: int) -> tuple[int, int]:
    """Widen a window to any minority that the watch has seen."""
    found = beyond(sketch, low, high, TO_ASK)
    if tails is None or not is_wide(sketch.target):
        return found.low, found.high
    least, most = _hinted(tails, low, high)
    return min(found.low, least), max(found.high, most)


def tails_of(sketch: Sketch, drifting: bool | None) -> Tails | None:
    """Weigh laws for the tails of a mean under noise, unless the answers are of unlike rounds."""
    setting = sketch.setting
    is_mean = setting.query.stat in ("mean", "sum") and not setting.query.trim
    if not is_mean or not setting.is_noisy or not len(sketch) or drifting:
        return None
    return Tails.fit(sketch)


def _hinted(tails: Tails, low: int, high: int) -> tuple[int, int]:
    """Widen a window, within reason, towards a minority that the answers hint at."""
    setting, target = tails.sketch.setting, tails.sketch.target
    density = tails.density(setting.cohort * setting.bits // (target.coordinates or 1) + 1, _HEDGE)
    least, most = tails.curve.split(density, np.array([_UNASKED, 1 - _UNASKED]))
    width = high - low
    if most - least < _LEAST_HINT * width:
        return low, high
    least, most = max(least, low - _MOST_HINT * width), min(most, high + _MOST_HINT * width)
    return max(min(int(least), low), target.low), min(max(int(most), high), target.high)


def window_of(setting: Setting, curve: Curve, tails: Tails | None = None) -> tuple[int, int]:
    """Return the stretch that is worth measuring, if values follow a curve or these tails."""
    query, target = setting.query, curve.target
    answers = max(setting.cohort * setting.bits // (target.coordinates or 1), 1)
    if query.trim:
        caps = curve.quantiles(np.array([query.trim, 1 - query.trim]))
        low, high = (
            (curve.centre + _PAST_CAPS * (caps - curve.centre) + [-1, 1]).astype(int).tolist()
        )
    elif tails is not None:
        below, above = tails.likely_caps(answers)
        low = int(tails.centre - tails.lower.distances[below]) - 1
        high = int(tails.centre + tails.upper.distances[above]) + 1
    else:
        # Higher powers pay dearly for a generous window.
        power = highest_power(setting)
        low, high = curve.clip_points(setting.noise, answers, power, final=power > 1)
        # A tail that is extrapolated from a few wide bands can run far past anyone who was seen.
        reach = _PAST_SEEN ** (1 / power) * max(curve.lower.seen, curve.upper.seen, 1)
        reach = max(reach, _PAST_BULK * float(np.abs(curve.quantiles(_BULK) - curve.centre).max()))
        low, high = int(max(low, curve.centre - reach)), int(min(high, curve.centre + reach + 1))
    if query.stat in QUANTILES:
        wanted = int(curve.quantiles(np.array([query.q or 0.5]))[0])
        low, high = min(low, wanted - 1), max(high, wanted + 1)
    low = min(max(low, target.low), target.high - 1)
    return low, min(max(high, low + 1), target.high)


def even_curve(target: Target, low: int, high: int) -> Curve:
    """Return the curve of values spread evenly from low to high."""
    edges = np.unique(np.rint(np.linspace(low, high, 65)))
    levels = (high - (edges[:-1] + edges[1:]) / 2) / (high - low)
    inside = replace(target, low=low, high=high)
    return Curve(inside, edges, levels, np.diff(edges) / (high - low), (low + high) / 2)


def _settled(
    setting: Setting, target: Target, low: int, high: int, drifting: bool | None
) -> tuple[int, int]:
    """Take a window to the policy's bounds wherever clipping would save little."""
    # A narrow range is cheap to ask in full, so it is clipped only once rounds have agreed.
    # Two metrics are each asked too coarsely to show that, and their product cannot be watched.
    worth_clipping = is_wide(target) or (drifting is False and len(setting.domains) == 1)
    if not may_clip(setting) or not worth_clipping:
        return target.low, target.high
    near = _NEAR_BOUND * (high - low)
    return (
        target.low if low - target.low <= near else low,
        target.high if target.high - high <= near else high,
    )
