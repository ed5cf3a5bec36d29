"""Fitting a curve to bands, which are far wider here than a whole cohort's are."""

from dataclasses import replace

import numpy as np

from protocol.estimators.answers import Answers
from protocol.estimators.curve import Curve
from protocol.estimators.sketch import Sketch

# If a share falls by a factor e^x across a band, its average is this part of its value at the
# start, and it takes that average this far along the band.
_FALLS = np.geomspace(300, 0.01, 60)
_AVERAGES = -np.expm1(-_FALLS) / _FALLS
_ALONG = -np.log(_AVERAGES) / _FALLS


def fit(sketch: Sketch) -> Curve:
    """Fit S, taking each band to lie where a falling tail would have its average, not midway.

    Otherwise a few devices just inside a wide band seem to lie far out, the next window grows to
    hold them, and its last band is wider still.
    """
    if sketch.setting.is_noisy or not len(sketch):
        return Curve.fit(sketch)
    target, levels = sketch.target, sketch.survival()
    knots = np.r_[target.low - 1, sketch.middles, target.high]
    upper = levels < 0.5
    inner = np.interp(np.where(upper, sketch.first, sketch.last), knots, np.r_[1, levels, 0])
    own = sketch.ones / sketch.reports
    own, inner = (np.where(upper, shares, 1 - shares) for shares in (own, inner))
    along = np.where(own > 0, np.interp(own / np.maximum(inner, 1e-9), _AVERAGES, _ALONG), 0.5)
    places = np.rint(
        sketch.first + np.where(upper, along, 1 - along) * (sketch.last - sketch.first)
    )
    answers = replace(
        Answers.none(len(sketch)),
        reports=sketch.reports,
        ones=sketch.ones,
        tally_noise=sketch.tally_noise,
    )
    return Curve.fit(Sketch.blank(sketch.setting, target).including(places, places, answers))
