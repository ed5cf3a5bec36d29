"""A guess at the whole of S, tails included, from which the next round is planned.

Nothing here enters an estimate or its interval. A poor guess costs accuracy, never coverage.
"""

import math
from dataclasses import dataclass

import numpy as np

from protocol.estimators.answers import Floats
from protocol.estimators.setting import Setting
from protocol.estimators.sketch import Sketch, surprise
from protocol.estimators.targets import Target

_REACH = 8  # A tail is not extrapolated past this multiple of the distance at which it fades.

# Tails are extrapolated by averaging over Weibull laws, exp(-depth * distance^shape) / 2. A shape
# of 1 is exponential; a normal tail looks like 1.5, and incomes or costs like 0.4.
_SHAPES, _DEPTHS = (
    axis.ravel() for axis in np.meshgrid(np.geomspace(0.1, 8, 15), np.geomspace(0.1, 13, 36))
)
_LAW_PRIOR = -(np.log(_SHAPES / 1.2) ** 2) / 2


@dataclass(frozen=True)
class Tail:
    """One side of the median, in distances from it."""

    seen: float = math.inf  # The furthest at which clients are surely present.
    faded: float = math.inf  # The next distance that was asked about.
    slope: float = math.inf  # How fast the share is falling there, on logarithmic axes.


@dataclass(frozen=True, repr=False)
class Curve:
    """S is `levels[i]` for thresholds from edges[i] up to edges[i + 1]; `mass` is its fall there."""

    target: Target
    edges: Floats
    levels: Floats
    mass: Floats
    centre: float
    lower: Tail = Tail()
    upper: Tail = Tail()
    vagueness: float = 0.0  # The share of clients whose magnitude is not known to a factor of two.

    @classmethod
    def blind(cls, target: Target) -> "Curve":
        """Before any answer: a narrow range is probably filled, a wide one may be at any scale."""
        grid = _grid(target, np.linspace(target.low, target.high, 33), target.origin)
        ends = np.array([target.low - 0.5, target.high - 0.5])
        even = min(max((16 - target.depth) / 10, 0.0), 0.9)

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
        grid = _grid(target, np.linspace(target.low, target.high, 65), target.origin)
        levels = np.interp((grid[:-1] + grid[1:]) / 2, values, after, 1, 0)
        mass = -np.diff(np.interp(grid, values, after, 1, 0)) + 1e-12
        centre = float(np.interp(-0.5, -after, values))
        return cls(target, grid, np.clip(levels, 1e-5, 1 - 1e-5), mass, centre)

    @classmethod
    def fit(cls, sketch: Sketch) -> "Curve":
        """Follow the answers where they show clients, and a smooth decay beyond."""
        target = sketch.target
        if not len(sketch):
            return cls.blind(target)
        knots = np.r_[target.low - 1.0, sketch.middles, target.high]
        fitted = np.r_[1.0, sketch.survival(), 0.0]
        between = (knots[:-1, None] + np.diff(knots)[:, None] * np.arange(4) / 4).ravel()
        rough = _grid(target, np.r_[between, knots + 1], target.origin)
        rough_levels = np.interp(_warp(target, rough - 1), _warp(target, knots), fitted)
        centre = float(np.interp(-0.5, -np.r_[rough_levels, 0], np.r_[rough - 1, target.high]))
        grid = _grid(target, rough, centre)
        points = np.r_[(grid[:-1] + grid[1:] - 1) / 2, grid - 0.5]

        survival = np.interp(_warp(target, points), _warp(target, knots), fitted)
        lower, under = _tail(sketch, -1, centre, 1 - fitted, points, 1 - survival)
        upper, over = _tail(sketch, 1, centre, fitted, points, survival)
        survival = np.where(points < centre, 1 - under, over)
        levels, mass = survival[: len(grid) - 1], -np.diff(survival[len(grid) - 1 :])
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
        # Bias counts for more than variance, as no interval shows it; far more without noise,
        # when an empty stretch is cheap to include.
        caution = ((4 if final else 20) + 50 / (1 + 2000 * noise)) / power**2

        def stop(outward: np.typing.NDArray[np.intp], other: slice) -> int:
            spent = cost[other] @ body[other] + np.r_[0, cost[outward].cumsum()]
            lost = np.r_[bias[outward][::-1].cumsum()[::-1], 0]
            return int(np.argmin(spent**2 / answers + caution * lost**2))

        places = np.arange(len(offsets))
        low = int(self.edges[middle - stop(places[:middle][::-1], slice(middle, None))])
        high = int(self.edges[middle + stop(places[middle:], slice(middle))])
        # Where the policy's own bound is near, and an empty stretch cheap, do not clip at all.
        near = 1 + 0.6 / (1 + 200 * noise) / (1 if self.target.depth <= 8 else power**2)
        least, most = self.target.low, self.target.high
        return (
            least if self.centre - least <= near * (self.centre - low + 1) else low - 1,
            most if most - self.centre <= near * (high + 1 - self.centre) else high + 1,
        )

    def share_at_top(self) -> float:
        """Return the share of clients seen in the last fiftieth of the range."""
        near = self.target.high - (self.target.high - self.target.low) / 50
        return float(self.levels[-1]) if self.centre + self.upper.seen >= near else 0.0

    def is_heavy_tailed(self) -> bool:
        """Do under a twentieth of the clients hold a fifth of the distance from the median?"""
        offsets = self.edges[:-1] - self.centre
        share = np.where(offsets < 0, 1 - self.levels, self.levels)
        area = (
            share * np.diff(self.edges) * (offsets > -self.lower.seen) * (offsets < self.upper.seen)
        )
        return bool(area[share < 0.05].sum() > max(area.sum() / 5, 1.0))


def _warp(target: Target, points: Floats) -> Floats:
    """Count octaves from the origin, so that a wide gap is filled evenly by magnitude."""
    offsets = points + 0.5 - target.origin
    return np.asarray(np.sign(offsets) * np.log2(1 + np.abs(offsets)))


def _grid(target: Target, points: Floats, focus: float) -> Floats:
    rungs = np.exp2(np.arange(-4, 6 * target.depth) / 6)
    every = np.r_[points, focus - rungs, focus, focus + rungs, target.low, target.high]
    return np.unique(np.clip(np.rint(every), target.low, target.high))


def _tail(
    sketch: Sketch, side: int, centre: float, fitted: Floats, points: Floats, shares: Floats
) -> tuple[Tail, Floats]:
    """Find where one tail fades, and replace `shares` beyond that point by an extrapolation."""
    setting, target = sketch.setting, sketch.target
    outward = np.flatnonzero(side * (sketch.middles - centre) >= 0)[::side]
    distances = np.abs(sketch.middles[outward] - centre) + 0.5
    reports = sketch.reports[outward]
    ones = (sketch.ones if side > 0 else sketch.reports - sketch.ones)[outward]
    # The outermost answers that one device could have given are ignored: it cannot set the range.
    its_own = np.minimum(ones, np.ceil(reports / setting.round_room))[::-1]
    ones = ones - np.diff(np.minimum(its_own.cumsum(), setting.bits), prepend=0)[::-1]
    flips = (1 - setting.signal) / 2
    empty_rate = setting.empty_rate
    away = side * (points - centre) + 0.5
    quartile = _quartile(setting, distances, reports, ones, abs(centre - target.origin) / 4)
    found = _last_sure(np.maximum(distances, quartile), reports, ones, empty_rate)
    seen = float(distances[found - 1]) if found else 0.0
    level = float(fitted[outward[found - 1] + 1]) if found else 0.5
    if found == len(outward):
        end = abs((target.high if side > 0 else target.low - 1) - centre) + 0.5
        # Clients may be piled at the end of the range, so do not plan for none there.
        return Tail(seen, end), np.maximum(shares, min(level, 0.1) / 2)

    faded = float(distances[found])
    near = distances >= seen / 4
    scale = max(seen, quartile, faded / 4)
    reach = _REACH * max(faded, quartile)
    rates = _laws(distances[near] / scale) * setting.signal + empty_rate
    fit = np.log(rates) @ ones[near] + np.log1p(-rates) @ (reports - ones)[near] + _LAW_PRIOR
    belief = np.exp(fit - fit.max())
    belief /= belief.sum()
    stops = np.geomspace(max(seen, 0.5), reach, 32)
    law = np.exp(np.interp(away, stops, np.log(belief @ _laws(stops / scale) + 1e-30)))
    # A cliff fits no such law, but the empty bands past it still bound what is there.
    pooled = reports[found:].cumsum()
    excess = np.maximum(ones[found:].cumsum() / pooled - flips, 0) / setting.signal
    doubt = 0.5 / pooled + 1.5 * np.sqrt(setting.noise / pooled)
    bounds = np.minimum.accumulate(np.minimum(excess + doubt, level))
    law = np.minimum(law, np.interp(away, distances[found:], bounds)) * (away <= reach)
    tail = Tail(seen, faded, float(belief @ (_SHAPES * _DEPTHS)))
    return tail, np.where(away < faded, np.maximum(shares, law), law)


def _quartile(
    setting: Setting, distances: Floats, reports: Floats, ones: Floats, ordinary: float
) -> float:
    """Find how far a quarter of the clients reach: a scale, even where noise leaves no band sure.

    Each doubling past an `ordinary` distance must be paid for with evidence.
    """
    if not len(distances):
        return 0.5
    excess = (ones - reports / 2) / setting.signal + reports / 4
    octaves = np.log2(np.maximum(distances / max(distances[0], ordinary), 1))
    gains = excess.cumsum() / (2 * setting.noise + 0.25) - octaves
    return float(distances[np.argmax(gains)]) if gains.max() > 0 else 0.5


def _laws(distances: Floats) -> Floats:
    """Return the share beyond each distance under each candidate law, one law a row."""
    return np.exp(-np.minimum(_DEPTHS[:, None] * distances ** _SHAPES[:, None], 60)) / 2


def _last_sure(distances: Floats, reports: Floats, ones: Floats, empty_rate: float) -> int:
    """Count the bands, from the centre out, that hold more ones than an empty region would."""
    found = 0
    while found < len(distances):
        octaves = np.log2(distances[found:] / distances[max(found - 1, 0)])
        # A longer leap needs more evidence, because a false one costs more; and so does any leap
        # under noise, when every empty band is a chance to be misled.
        needed = 2 + 2 * np.log2(1 + octaves) + 1.5 * (empty_rate > 0.01)
        gains = surprise(reports[found:].cumsum(), ones[found:].cumsum(), empty_rate) - needed
        best = int(np.argmax(gains))
        if gains[best] <= 0:
            break
        found += best + 1
    return found
