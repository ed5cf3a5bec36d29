"""Whether devices that came at different times held different values."""

import math

import numpy as np

from protocol.estimators.curve import Curve
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target
from protocol.strata.evidence import Evidence

_DRIFT_Z = 2.5  # A false alarm only widens a window or an interval.
_FEWEST_BANDS = 3  # To stand for a curve.
# Shares may differ by this much, over the number of bands, just from reading between the bands.
_INTERPOLATION = 0.25


def is_drifting(evidence: Evidence, target: Target) -> bool | None:
    """Compare each round with the largest. Return None if they cannot be compared."""
    sketches = [evidence.sketch(target, evidence.parts_of(each)) for each in evidence.rounds]
    sketches = sorted(filter(len, sketches), key=lambda sketch: float(sketch.reports.sum()))
    if len(sketches) < 2 or len(sketches[-1]) < min(_FEWEST_BANDS, target.high - target.low):
        return None
    *others, largest = sketches
    curve = Curve.fit(largest)
    return any(_differs(sketch, largest, curve) for sketch in others)


def _differs(sketch: Sketch, largest: Sketch, curve: Curve) -> bool:
    """Is there a stretch of thresholds where the answers are too far from the curve?"""
    setting = sketch.setting
    areas = np.r_[0, (curve.levels * np.diff(curve.edges)).cumsum()]
    ends = np.interp([sketch.first, sketch.last + 1], curve.edges, areas)
    levels = np.clip((ends[1] - ends[0]) / (sketch.last + 1 - sketch.first), 0, 1)
    rates = 0.5 + (np.clip(levels, 0.01, 0.99) - 0.5) * setting.signal
    excess = sketch.ones - sketch.reports * (0.5 + (levels - 0.5) * setting.signal)
    variances = sketch.reports * rates * (1 - rates)
    variances *= 1 + sketch.reports.sum() / largest.reports.sum()
    body = np.sqrt(levels * (1 - levels))
    # The body shows a shift. Either side of the median shows a change of spread, or a far jump.
    for weights, z in (body, _DRIFT_Z), (levels > 0.5, _DRIFT_Z + 1), (levels <= 0.5, _DRIFT_Z + 1):
        allowed = (
            _INTERPOLATION / len(largest) * setting.signal * (2 * body * weights) @ sketch.reports
        )
        if abs(weights @ excess) > math.hypot(allowed, z * math.sqrt(weights**2 @ variances)):
            return True
    return False
