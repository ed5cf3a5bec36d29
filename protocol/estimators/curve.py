"""A guess at the whole of S, tails included, from which the next round is planned.

It places questions and windows. A poor guess costs accuracy, never coverage.
"""

import math
from dataclasses import dataclass

import numpy as np

from protocol.estimators.answers import Floats
from protocol.estimators.fading import Tail, fit_tail
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target

# A curve is kept on a grid: some even points, points between the thresholds that were asked, and
# rungs at growing distances from a focus, which start a little under one step away.
_BLIND_POINTS, _SAMPLE_POINTS = 33, 65
_POINTS_BETWEEN_KNOTS = 4
_RUNGS_PER_OCTAVE, _FIRST_RUNG = 6, -4
_SAMPLE_DOUBT = 1e-5  # A sample never shows a share to be nearer than this to 0 or 1.

# Before any answer, the chance that values fill their range evenly is 0 from `_NEVER_FILLED_DEPTH`
# binary digits up. It grows over the `_FILLING_DIGITS` below that, but never to certainty.
_NEVER_FILLED_DEPTH, _FILLING_DIGITS, _MOST_FILLED = 16, 10, 0.9

# How many times as much as variance a squared bias counts, since no interval shows it. A window
# that is not final errs wider. Without noise an empty stretch is cheap to include, so bias counts
# for more still; that extra is halved at a noise variance of 1 / `_CAUTION_FADING`.
_FINAL_CAUTION, _EARLY_CAUTION, _NOISELESS_CAUTION, _CAUTION_FADING = 4, 20, 50, 2000
# A window is stretched by up to this part of itself to reach the policy's own bound, and by half
# of that at a noise variance of 1 / `_STRETCH_FADING`. High powers stretch less, unless the range
# has no more than `_NARROW_DEPTH` binary digits.
_STRETCH, _STRETCH_FADING, _NARROW_DEPTH = 0.6, 200, 8

_TOP_PARTS = 50  # "Near the top" is the last of so many equal parts of the range.
# A tail is heavy if under this share of the clients hold one in so many parts of the spread.
_FEW_CLIENTS, _HEAVY_PARTS = 0.05, 5

_UNKNOWN_TAIL = Tail()


@dataclass(frozen=True, repr=False)
class Curve:
    """S is `levels[i]` for thresholds from edges[i] up to edges[i + 1]; `mass` is its fall there."""

    target: Target
    edges: Floats
    levels: Floats
    mass: Floats
    centre: float
    lower: Tail = _UNKNOWN_TAIL
    upper: Tail = _UNKNOWN_TAIL
    vagueness: float = 0.0  # The share of clients whose magnitude is not known to a factor of two.

    @classmethod
    def blind(cls, target: Target) -> "Curve":
        """Before any answer: a narrow range is probably filled, a wide one may be at any scale."""
        grid = _grid(target, np.linspace(target.low, target.high, _BLIND_POINTS), target.origin)
        ends = np.array([target.low - 0.5, target.high - 0.5])
        even = min(max((_NEVER_FILLED_DEPTH - target.depth) / _FILLING_DIGITS, 0.0), _MOST_FILLED)

        def survival(points: Floats) -> Floats:
            by_scale = np.interp(_warp(target, points), _warp(target, ends), [1, 0])
            return even * np.interp(points, ends, [1, 0]) + (1 - even) * by_scale

        levels, mass = survival((grid[:-1] + grid[1:] - 1) / 2), -np.diff(survival(grid - 0.5))
        return cls(target, grid, levels, mass, target.origin, vagueness=1.0)

    @classmethod
    def of_sample(cls, target: Target, values: Floats, weights: Floats) -> "Curve":
        """Return the curve of a weighted sample of readings, with some doubt everywhere."""
        order = np.argsort(values)
        values, after = values[order], 1 - weights[order].cumsum() / weights.sum()
        grid = _grid(target, np.linspace(target.low, target.high, _SAMPLE_POINTS), target.origin)
        levels = np.interp((grid[:-1] + grid[1:]) / 2, values, after, 1, 0)
        mass = -np.diff(np.interp(grid, values, after, 1, 0)) + 1e-12
        centre = float(np.interp(-0.5, -after, values))
        return cls(target, grid, np.clip(levels, _SAMPLE_DOUBT, 1 - _SAMPLE_DOUBT), mass, centre)

    @classmethod
    def fit(cls, sketch: Sketch) -> "Curve":
        """Follow the answers where they show clients, and a smooth decay beyond."""
        target = sketch.target
        if not len(sketch):
            return cls.blind(target)
        knots = np.r_[target.low - 1.0, sketch.middles, target.high]
        fitted = np.r_[1.0, sketch.survival(), 0.0]
        parts = np.arange(_POINTS_BETWEEN_KNOTS) / _POINTS_BETWEEN_KNOTS
        between = (knots[:-1, None] + np.diff(knots)[:, None] * parts).ravel()
        rough = _grid(target, np.r_[between, knots + 1], target.origin)
        rough_levels = np.interp(_warp(target, rough - 1), _warp(target, knots), fitted)
        centre = float(np.interp(-0.5, -np.r_[rough_levels, 0], np.r_[rough - 1, target.high]))
        grid = _grid(target, rough, centre)
        # S is wanted in the middle of each interval, for `levels`, and at each edge, for `mass`.
        points = np.r_[(grid[:-1] + grid[1:] - 1) / 2, grid - 0.5]

        survival = np.interp(_warp(target, points), _warp(target, knots), fitted)
        lower, under = fit_tail(sketch, -1, centre, 1 - fitted, points, 1 - survival)
        upper, over = fit_tail(sketch, 1, centre, fitted, points, survival)
        survival = np.where(points < centre, 1 - under, over)
        levels, mass = survival[: len(grid) - 1], -np.diff(survival[len(grid) - 1 :])
        # Clients between two thresholds count as vague from one octave apart, and wholly at three.
        octaves = np.diff(_warp(target, knots)) * (np.diff(knots) > 2)
        vagueness = float(-np.diff(fitted) @ np.clip((octaves - 1) / 2, 0, 1))
        mass = np.maximum(mass, 0) + 1e-12
        return cls(target, grid, levels, mass, centre, lower, upper, vagueness)

    def cost(self, noise: float) -> Floats:
        """Return each interval's part in the error of the mean: sqrt(S (1 - S) + noise) dt."""
        return np.diff(self.edges) * np.sqrt(self.levels * (1 - self.levels) + noise + 1e-12)

    def inside(self, amounts: Floats, low: float, high: float) -> Floats:
        """Return the shares that the intervals have of `amounts` between low and high."""
        overlap = np.diff(np.clip(self.edges, low, high)) / np.diff(self.edges)
        if not overlap.any():  # Near 2^53, a narrow stretch can round to nothing.
            overlap[min(int(np.searchsorted(self.edges, low)), len(overlap) - 1)] = 1
        return np.asarray(overlap * amounts / (overlap @ amounts))

    def between(self, amounts: Floats, edges: Floats) -> Floats:
        """Total `amounts` over other intervals."""
        return np.asarray(np.diff(np.interp(edges, self.edges, np.r_[0, amounts.cumsum()])))

    def split(self, amounts: Floats, shares: Floats) -> Floats:
        """Return the positions below which these shares of `amounts` lie."""
        return np.asarray(np.interp(shares * amounts.sum(), np.r_[0, amounts.cumsum()], self.edges))

    def quantiles(self, shares: Floats) -> Floats:
        """Return the lowest readings with at least these shares of clients at or under them."""
        places = np.searchsorted(np.maximum.accumulate(1 - self.levels), shares)
        return np.asarray(self.edges[places])

    def clip_points(
        self, noise: float, answers: int, power: int = 1, *, final: bool = True
    ) -> tuple[int, int]:
        """Choose where to clip, trading the bias of a tail left out against its variance.

        `power` is the highest power of the distance from the centre whose mean is wanted. A window
        that is not `final` is wider, since nothing is learnt about what lies outside it.
        """
        if math.isinf(self.upper.faded):
            return self.target.low, self.target.high
        offsets = (self.edges[:-1] + self.edges[1:] - 1) / 2 - self.centre
        lever = (np.abs(offsets) / np.abs(offsets).max(initial=1.0)) ** (power - 1)
        cost = self.cost(noise) * lever
        bias = np.where(offsets < 0, 1 - self.levels, self.levels) * np.diff(self.edges) * lever
        body = (offsets >= -self.lower.seen) & (offsets <= self.upper.seen)
        middle = int(np.searchsorted(offsets, 0))
        caution: float = _FINAL_CAUTION if final else _EARLY_CAUTION
        caution = (caution + _NOISELESS_CAUTION / (1 + _CAUTION_FADING * noise)) / power**2

        def stop(outward: np.typing.NDArray[np.intp], other: slice) -> int:
            """Count the intervals to take on one side, given the body of the other."""
            spent = cost[other] @ body[other] + np.r_[0, cost[outward].cumsum()]
            lost = np.r_[bias[outward][::-1].cumsum()[::-1], 0]
            return int(np.argmin(spent**2 / answers + caution * lost**2))

        places = np.arange(len(offsets))
        low = int(self.edges[middle - stop(places[:middle][::-1], slice(middle, None))])
        high = int(self.edges[middle + stop(places[middle:], slice(middle))])
        # Where the policy's own bound is near, and an empty stretch cheap, do not clip at all.
        reluctance = 1 if self.target.depth <= _NARROW_DEPTH else power**2
        near = 1 + _STRETCH / (1 + _STRETCH_FADING * noise) / reluctance
        least, most = self.target.low, self.target.high
        return (
            least if self.centre - least <= near * (self.centre - low + 1) else low - 1,
            most if most - self.centre <= near * (high + 1 - self.centre) else high + 1,
        )

    def share_at_top(self) -> float:
        """Return the share of clients seen near the top of the range."""
        near = self.target.high - (self.target.high - self.target.low) / _TOP_PARTS
        return float(self.levels[-1]) if self.centre + self.upper.seen >= near else 0.0

    def is_heavy_tailed(self) -> bool:
        """Do a few clients hold much of the distance from the median?"""
        offsets = self.edges[:-1] - self.centre
        share = np.where(offsets < 0, 1 - self.levels, self.levels)
        area = (
            share * np.diff(self.edges) * (offsets > -self.lower.seen) * (offsets < self.upper.seen)
        )
        return bool(area[share < _FEW_CLIENTS].sum() > max(area.sum() / _HEAVY_PARTS, 1.0))


def _warp(target: Target, points: Floats) -> Floats:
    """Count octaves from the origin, so that a wide gap is filled evenly by magnitude."""
    offsets = points + 0.5 - target.origin
    return np.asarray(np.sign(offsets) * np.log2(1 + np.abs(offsets)))


def _grid(target: Target, points: Floats, focus: float) -> Floats:
    rungs = np.exp2(np.arange(_FIRST_RUNG, _RUNGS_PER_OCTAVE * target.depth) / _RUNGS_PER_OCTAVE)
    every = np.r_[points, focus - rungs, focus, focus + rungs, target.low, target.high]
    return np.unique(np.clip(np.rint(every), target.low, target.high))
