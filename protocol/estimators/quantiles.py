"""A quantile: each round asks only where the earlier ones have left it in doubt."""

import math
from collections.abc import Sequence

import numpy as np

from protocol.estimators.answers import Task
from protocol.estimators.curve import Curve
from protocol.estimators.evidence import surprise
from protocol.estimators.intervals import Span
from protocol.estimators.ranging import affordable, ask_points, next_points
from protocol.estimators.setting import Setting, apportion
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target

# Several pools of neighbouring thresholds are tested, so each test is stricter than 1.96.
# The many small pools of the early rounds are held to a stricter test still.
_INTERVAL_Z = 2.45
_SMALL_POOL_Z = 3.5
_SMALL_POOL_PARTS = 30  # A pool is small if it has under one in so many of the answers.
_PLANNING_Z = 2.0  # A wrong bracket in a plan costs only a round.
_POOLS = (1, 2, 4, 8, 16)

_LEAST_ROUNDS, _DIGITS_PER_ROUND = 2, 7  # One more round for each so many digits of the range.
# Each round is this many times the last. Where the noise variance is over 1, early ones need more.
_GROWTH, _NOISY_GROWTH = 1.7, 1.3
# A round asks about so many thresholds until a quarter of the cohort has answered, and then fewer.
_EARLY_POINTS, _EARLY_SHARE, _LATE_POINTS = 24, 0.25, 12
# Under tally noise it asks about fewer, so that the rarer answer is expected so many deviations of
# that noise times in each cell.
_RARE_DEVIATIONS, _FEWEST_POINTS = 2, 4


def quantile(setting: Setting, q: float) -> Task[Span | None]:
    """Find the lowest grid value with at least the share q of the clients at or under it."""
    target = Target.of(setting.domains[0])
    wanted = _LEAST_ROUNDS + target.depth // _DIGITS_PER_ROUND
    rounds = min(wanted, max(setting.cohort // setting.round_room, 1), target.depth)
    growth = _NOISY_GROWTH if setting.noise > 1 else _GROWTH
    least = min(setting.round_room, setting.cohort)
    sketch = Sketch.blank(setting, target)
    for size in apportion(setting.cohort, growth ** np.arange(rounds), least).tolist():
        points = next_points(sketch, size) if not len(sketch) else _closer(sketch, q, size)
        sketch = yield from ask_points(sketch, size, points)
    return read_quantile(sketch, q) if len(sketch) else None


def _closer(sketch: Sketch, q: float, size: int) -> np.typing.NDArray[np.float64]:
    low, high = _bracket(sketch, q, _PLANNING_Z)
    low, high = max(low - 1, sketch.target.low), min(high, sketch.target.high - 1)
    late = sketch.reports.sum() > _EARLY_SHARE * sketch.setting.cohort
    count = affordable(sketch.setting, size, _LATE_POINTS if late else _EARLY_POINTS)
    if deviation := math.sqrt(sketch.setting.tally_variance):
        rare = size * sketch.setting.bits * min(q, 1 - q)
        count = min(count, max(int(rare / deviation / _RARE_DEVIATIONS), _FEWEST_POINTS))
    # Spaced by magnitude while that is in doubt, which is evenly once it is not.
    curve = Curve.blind(sketch.target)
    spread = curve.inside(curve.mass + 1e-300, low, high + 1)
    points = np.floor(curve.split(spread, (np.arange(count) + 0.5) / count))
    return np.unique(np.clip(points, low, high))


def read_quantile(sketch: Sketch, q: float, pools: Sequence[int] = _POOLS) -> Span:
    """Estimate a quantile from any threshold answers. The interval assumes only that S falls."""
    low, high = _bracket(sketch, q, _INTERVAL_Z, pools)
    target = sketch.target
    knots = np.r_[target.low - 1.0, sketch.middles, target.high]
    reached = np.r_[0.0, 1 - sketch.survival(), 1.0]
    after = max(int(np.searchsorted(reached, q)), 1)
    part = (q - reached[after - 1]) / (reached[after] - reached[after - 1])
    value = float(np.ceil(knots[after - 1] + part * (knots[after] - knots[after - 1])))
    return Span(min(max(value, low), high), low, high)


def _bracket(sketch: Sketch, q: float, z: float, pools: Sequence[int] = _POOLS) -> tuple[int, int]:
    """Return the grid values that no pool of neighbouring thresholds rules out. Pools double."""
    rate = 0.5 + (0.5 - q) * sketch.setting.signal
    reports, ones, tally_noise = (
        np.r_[0, each.cumsum()] for each in (sketch.reports, sketch.ones, sketch.tally_noise)
    )
    low, high = sketch.target.low, sketch.target.high
    firsts, lasts = sketch.first, sketch.last  # The outermost thresholds of each pool.
    for pool in pools:
        if pool > len(sketch):
            break
        asked, seen = reports[pool:] - reports[:-pool], ones[pool:] - ones[:-pool]
        # Half an answer is conceded, since a count near zero moves in large steps.
        seen -= np.clip(seen - rate * asked, -0.5, 0.5)
        evidence = surprise(asked, seen, tally_noise[pool:] - tally_noise[:-pool], rate)
        needed = np.where(_SMALL_POOL_PARTS * asked < reports[-1], _SMALL_POOL_Z, z) ** 2 / 2
        if pool > 1:
            half = pool // 2
            firsts = np.minimum(firsts[:-half], firsts[half:])
            lasts = np.maximum(lasts[:-half], lasts[half:])
        low = int(firsts[evidence > needed].max(initial=low - 1)) + 1
        high = int(lasts[evidence < -needed].min(initial=high))
    # The two can cross only if one test erred, and then either may be the one.
    return (low, high) if low <= high else (high, low)
