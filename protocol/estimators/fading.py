"""Where one tail of a sketch fades out, and a smooth guess at the share of clients beyond that."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from protocol.estimators.answers import Floats
from protocol.estimators.evidence import surprise
from protocol.estimators.setting import Setting
from protocol.estimators.sketch import Sketch

# Tails are extrapolated by averaging over Weibull laws, exp(-depth * distance^shape) / 2. A shape
# of 1 is exponential; a normal tail looks like 1.5, and incomes or costs like 0.4.
_SHAPES, _DEPTHS = (
    axis.ravel() for axis in np.meshgrid(np.geomspace(0.1, 8, 15), np.geomspace(0.1, 13, 36))
)
_USUAL_SHAPE = 1.2  # The prior on shapes is lognormal around this.
_LAW_PRIOR = -(np.log(_SHAPES / _USUAL_SHAPE) ** 2) / 2
_DEEPEST = 60  # Keeps the laws clear of underflow.
_FITTED_FROM = 1 / 4  # Laws are fitted from this part of the distance where clients are last seen.
_LEAST_SCALE = 1 / 4  # Their unit of distance is at least this part of that at which they fade.
_REACH = 8  # A tail is not extrapolated past this multiple of the distance at which it fades.
_LAW_POINTS = 32  # The average law is worked out at so many distances, and interpolated.

# Empty bands may still hide half an answer's worth of clients, and so many deviations of noise.
_HIDDEN_DEVIATIONS = 1.5
# If clients are seen up to the last threshold, plan for half of their share, or of this if it is
# less, from there to the end of the range. They may be piled there.
_MOST_PILED = 0.1

# A quartile this part of the centre's own magnitude is ordinary, and needs no evidence.
_ORDINARY_SPREAD = 1 / 4
# The log likelihood ratio that makes a stretch sure to hold clients. A longer leap needs more for
# each doubling of its octaves, because a false one costs more. So does any leap where over
# `_MISLEADING_RATE` of the answers are ones anyway, when every band is a chance to be misled.
_EVIDENCE, _EVIDENCE_FOR_A_LEAP, _EVIDENCE_IF_MISLEADING = 2, 2, 1.5
_MISLEADING_RATE = 0.01
_EVIDENCE_UNDER_TALLY_NOISE = 1.5  # Tally noise makes every band such a chance too.


@dataclass(frozen=True)
class Tail:
    """One side of the median, in distances from it."""

    seen: float = math.inf  # The furthest at which clients are surely present.
    faded: float = math.inf  # The next distance that was asked about.
    slope: float = math.inf  # How fast the share is falling there, on logarithmic axes.


class Outward(NamedTuple):
    """A sketch's bands on one side of the centre, nearest first. A one is a client beyond."""

    places: np.typing.NDArray[np.intp]
    distances: Floats
    reports: Floats
    ones: Floats
    tally_noise: Floats


def outward(sketch: Sketch, centre: float, side: int) -> Outward:
    """List one side's bands: 1 above the centre, -1 below it."""
    setting = sketch.setting
    places = np.flatnonzero(side * (sketch.middles - centre) >= 0)[::side]
    distances = np.abs(sketch.middles[places] - centre) + 0.5
    reports = sketch.reports[places]
    ones = (sketch.ones if side > 0 else sketch.reports - sketch.ones)[places]
    # The outermost answers that one device could have given are ignored: it cannot set the range.
    its_own = np.clip(ones, 0, np.ceil(reports / setting.round_room))[::-1]
    ones = ones - np.diff(np.minimum(its_own.cumsum(), setting.bits), prepend=0)[::-1]
    return Outward(places, distances, reports, ones, sketch.tally_noise[places])


def fit_tail(
    sketch: Sketch, side: int, centre: float, fitted: Floats, points: Floats, shares: Floats
) -> tuple[Tail, Floats]:
    """Find where one tail fades, and replace `shares` beyond that point by an extrapolation.

    `fitted` is the share beyond each band, led by that beyond the range's start. `shares` is the
    same at each of `points`.
    """
    setting, target = sketch.setting, sketch.target
    bands = outward(sketch, centre, side)
    quartile = quartile_distance(sketch, centre, bands)
    sure = count_sure(bands, quartile, setting.empty_rate)
    seen, level = 0.0, 0.5
    if sure:
        seen, level = float(bands.distances[sure - 1]), float(fitted[bands.places[sure - 1] + 1])
    if sure == len(bands.places):
        end = abs((target.high if side > 0 else target.low - 1) - centre) + 0.5
        return Tail(seen, end), np.maximum(shares, min(level, _MOST_PILED) / 2)

    faded = float(bands.distances[sure])
    scale = max(seen, quartile, _LEAST_SCALE * faded)
    reach = _REACH * max(faded, quartile)
    belief = _belief(setting, bands, _FITTED_FROM * seen, scale)
    away = side * (points - centre) + 0.5
    stops = np.geomspace(max(seen, 0.5), reach, _LAW_POINTS)
    law = np.exp(np.interp(away, stops, np.log(belief @ _laws(stops / scale) + 1e-30)))
    # A cliff fits no such law, but the empty bands past it still bound what is there.
    bounds = _bounds(setting, bands, sure, level)
    law = np.minimum(law, np.interp(away, bands.distances[sure:], bounds)) * (away <= reach)
    tail = Tail(seen, faded, float(belief @ (_SHAPES * _DEPTHS)))
    return tail, np.where(away < faded, np.maximum(shares, law), law)


def _belief(setting: Setting, bands: Outward, start: float, scale: float) -> Floats:
    """Weight the laws by the answers from the distance `start` outwards."""
    used = bands.distances >= start
    rates = _laws(bands.distances[used] / scale) * setting.signal + setting.empty_rate
    ones, zeros = bands.ones[used], (bands.reports - bands.ones)[used]
    # Adding the noise's variance to a count, and to what a law expects of it, gives it that variance.
    tally_noise, reports = bands.tally_noise[used], bands.reports[used]
    rates = (rates + tally_noise / reports) / (1 + 2 * tally_noise / reports)
    ones, zeros = (
        np.clip(count + tally_noise, 0, reports + 2 * tally_noise) for count in (ones, zeros)
    )
    fit = np.log(rates) @ ones + np.log1p(-rates) @ zeros + _LAW_PRIOR
    belief = np.exp(fit - fit.max())
    return np.asarray(belief / belief.sum())


def _laws(distances: Floats) -> Floats:
    """Return the share beyond each distance under each candidate law, one law a row."""
    return np.exp(-np.minimum(_DEPTHS[:, None] * distances ** _SHAPES[:, None], _DEEPEST)) / 2


def _bounds(setting: Setting, bands: Outward, start: int, level: float) -> Floats:
    """Roughly bound the share at each band from `start` on, which look empty, pooling outwards."""
    pooled, ones, tally_noise = (
        each[start:].cumsum() for each in (bands.reports, bands.ones, bands.tally_noise)
    )
    flips = (1 - setting.signal) / 2
    excess = np.maximum(ones / pooled - flips, 0) / setting.signal
    doubt = 0.5 / pooled + _HIDDEN_DEVIATIONS * np.sqrt(
        setting.noises(pooled, tally_noise) / pooled
    )
    return np.minimum.accumulate(np.minimum(excess + doubt, level))


def quartile_distance(sketch: Sketch, centre: float, bands: Outward) -> float:
    """Find how far a quarter of the clients reach: a scale, even where noise leaves no band sure.

    Each doubling past an ordinary distance must be paid for with evidence.
    """
    setting, (_, distances, reports, ones, tally_noise) = sketch.setting, bands
    if not len(distances):
        return 0.5
    ordinary = _ORDINARY_SPREAD * abs(centre - sketch.target.origin)
    beyond_a_quarter = (ones - reports / 2) / setting.signal + reports / 4
    # Roughly the log likelihood ratio of "a half are beyond" against "none are", up to each band.
    unblurred = 2 * setting.flip_noise + 1 / 4
    worth = unblurred / (2 * setting.noises(reports, tally_noise) + 1 / 4)
    evidence = (beyond_a_quarter * worth).cumsum() / unblurred
    gains = evidence - np.log2(np.maximum(distances / max(distances[0], ordinary), 1))
    return float(distances[np.argmax(gains)]) if gains.max() > 0 else 0.5


def count_sure(bands: Outward, quartile: float, rate: float) -> int:
    """Count the bands, from the centre out, whose share of ones is surely above `rate`."""
    distances, sure = np.maximum(bands.distances, quartile), 0
    misleading = _EVIDENCE_IF_MISLEADING if rate > _MISLEADING_RATE else 0
    if bands.tally_noise.any():
        misleading = _EVIDENCE_UNDER_TALLY_NOISE
    while sure < len(distances):
        octaves = np.log2(distances[sure:] / distances[max(sure - 1, 0)])
        needed = _EVIDENCE + _EVIDENCE_FOR_A_LEAP * np.log2(1 + octaves) + misleading
        reports, ones, tally_noise = (
            each[sure:].cumsum() for each in (bands.reports, bands.ones, bands.tally_noise)
        )
        gains = surprise(reports, ones, tally_noise, rate) - needed
        best = int(np.argmax(gains))
        if gains[best] <= 0:
            break
        sure += best + 1
    return sure
