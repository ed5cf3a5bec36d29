"""Whether devices that came at different times held different values."""

import math

import numpy as np

from protocol.estimators.curve import Curve
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target
from protocol.strata.evidence import Evidence
from protocol.strata.fitting import fit

_DRIFT_Z = 2.5  # A false alarm only widens a window or an interval.
_LEAST_OWN_VARIANCE = 0.5  # A round pulls the curve towards itself, but not all the way.
_FEWEST_BANDS = 3  # To stand for a curve.
# Shares may differ by this much just from reading between bands, and by more if bands are few.
_MISFIT, _MISFIT_OF_ONE_BAND = 0.015, 0.15


def is_drifting(evidence: Evidence, target: Target) -> bool | None:
    """Compare each round with all together. Return None if they cannot be compared."""
    each = (evidence.sketch(target, evidence.parts_of(round_)) for round_ in evidence.rounds)
    sketches = list(filter(len, each))
    if len(sketches) < 2:
        return None
    pooled = evidence.sketch(target, evidence.parts)
    curve = fit(pooled)
    cells = np.average(
        [len(part.index.cells) for part in evidence.parts],
        weights=[part.granted for part in evidence.parts],
    )
    misfit = _MISFIT + _MISFIT_OF_ONE_BAND / max(float(cells), 1)
    if any(_differs(sketch, pooled, curve, misfit) for sketch in sketches):
        return True
    largest = max(sketches, key=lambda sketch: float(sketch.reports.sum()))
    return False if _shows_a_curve(largest) else None


def _shows_a_curve(sketch: Sketch) -> bool:
    """Has it several bands, and some on both sides of its median? If not, it agrees with anything."""
    target, levels = sketch.target, sketch.survival()
    from_below = levels[0] >= 0.5 or sketch.first[0] == target.low
    from_above = levels[-1] <= 0.5 or sketch.last[-1] == target.high - 1
    enough = len(sketch) >= min(_FEWEST_BANDS, target.high - target.low)
    return bool(enough and from_below and from_above)


def _differs(sketch: Sketch, pooled: Sketch, curve: Curve, misfit: float) -> bool:
    """Is there a stretch of thresholds where the answers are too far from the curve?"""
    setting = sketch.setting
    areas = np.r_[0, (curve.levels * np.diff(curve.edges)).cumsum()]
    ends = np.interp([sketch.first, sketch.last + 1], curve.edges, areas)
    levels = np.clip((ends[1] - ends[0]) / (sketch.last + 1 - sketch.first), 0, 1)
    rates = 0.5 + (np.clip(levels, 0.01, 0.99) - 0.5) * setting.signal
    excess = sketch.ones - sketch.reports * (0.5 + (levels - 0.5) * setting.signal)
    variances = sketch.reports * rates * (1 - rates) + sketch.tally_noise
    variances *= max(1 - sketch.reports.sum() / pooled.reports.sum(), _LEAST_OWN_VARIANCE)
    body = np.sqrt(levels * (1 - levels))
    # The body shows a shift. Either side of the median shows a change of spread, or a far jump.
    for weights, z in (body, _DRIFT_Z), (levels > 0.5, _DRIFT_Z + 1), (levels <= 0.5, _DRIFT_Z + 1):
        allowed = misfit * setting.signal * (2 * body * weights) @ sketch.reports
        if abs(weights @ excess) > math.hypot(allowed, z * math.sqrt(weights**2 @ variances)):
            return True
    return False
