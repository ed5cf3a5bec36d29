"""What answers say of devices outside a window."""

import math
from typing import NamedTuple

import numpy as np

from protocol.estimators import Setting
from protocol.estimators.answers import Floats
from protocol.estimators.evidence import surprise
from protocol.estimators.sketch import Sketch
from protocol.estimators.tails import ALLOWED_QUANTILE, ALLOWED_REACH, Tails

# Log likelihood ratios: to count a stretch through noise, where a false alarm costs its whole
# width; to ask about it in the next round; and to allow for it in an interval.
TO_COUNT, TO_ASK, _TO_ALLOW = 4.5, 3.0, 2.0
_NEARLY_AS_LIKELY = 2.0
_PER_OCTAVE = 0.5  # Each doubling of the distance must be paid for with this much evidence.
_FAINT_Z = (
    0.5  # Deviations added to the share at a window's edge, as the window stopped where it was low.
)
_PILED = 0.6  # With this share past the last band that was asked, they may be anywhere.
_FADED = 0.03  # A window is narrowed only to where at most this share of devices is beyond.


class Beyond(NamedTuple):
    """A window that holds the devices who were found, and what others may add to the mean."""

    low: int
    high: int
    down: float = 0.0
    up: float = 0.0


class _Outward(NamedTuple):
    """Bands in order towards one end of the range, and the answers that put a device past them."""

    starts: Floats
    ends: Floats
    reports: Floats
    ones: Floats
    tally_noise: Floats


def beyond(sketch: Sketch, low: int, high: int, evidence: float = TO_COUNT) -> Beyond:
    """Widen a window to the outermost bands in which devices are present."""
    setting, target = sketch.setting, sketch.target
    below, above = _outwards(sketch)
    least, down = _upper_end(setting, below, (-high, -low), -target.low, evidence)
    most, up = _upper_end(setting, above, (low, high), target.high, evidence)
    return Beyond(-least, most, down, up)


def faint_tails(sketch: Sketch, low: int, high: int) -> tuple[float, float]:
    """Return what tails that noise hides may add to a mean, below and above a window."""
    setting, target, width = sketch.setting, sketch.target, high - low

    def allowance(bands: _Outward, edge: int, room: int) -> float:
        near = (bands.starts >= edge - width / 3) & (bands.starts < edge + width)
        if not setting.has_false_ones or not (reports := bands.reports[near].sum()):
            return 0.0
        share = 0.5 + (bands.ones[near].sum() / reports - 0.5) / setting.signal
        share += _FAINT_Z * math.sqrt(
            setting.noises(reports, bands.tally_noise[near].sum()) / reports
        )
        return float(max(share, 0) * min(width, room))

    below, above = _outwards(sketch)
    return allowance(below, -low, low - target.low), allowance(above, high, target.high - high)


def likely_tails(tails: Tails, low: int, high: int) -> tuple[float, float]:
    """Return what the tails that the answers make likely may add, below and above a window."""
    allowances = []
    for laws, end in (tails.lower, low), (tails.upper, high):
        cap = max(laws.sign * (end - tails.centre), 0)
        left_out = laws.beyond(cap) - laws.beyond(ALLOWED_REACH * cap)
        allowances.append(float(laws.quantiles(left_out, [ALLOWED_QUANTILE])[0]))
    return allowances[0], allowances[1]


def narrowed(sketch: Sketch, planned: tuple[int, int], needed: tuple[int, int]) -> tuple[int, int]:
    """Narrow a window, but only to where its own answers show that few devices are beyond."""
    below, above = _outwards(sketch)
    low = max(-_faded(sketch.setting, below, -needed[0]), planned[0])
    high = min(_faded(sketch.setting, above, needed[1]), planned[1])
    return (int(low), int(high)) if low < high else planned


def _outwards(sketch: Sketch) -> tuple[_Outward, _Outward]:
    """Return the bands going down, mirrored, and going up."""
    starts, ends, reports, ones = sketch.first, sketch.last + 1, sketch.reports, sketch.ones
    below = _Outward(
        -ends[::-1], -starts[::-1], reports[::-1], (reports - ones)[::-1], sketch.tally_noise[::-1]
    )
    return below, _Outward(starts, ends, reports, ones, sketch.tally_noise)


def _faded(setting: Setting, bands: _Outward, wanted: int) -> float:
    """Return the first place, from `wanted` on, past which the share of devices is shown small.

    S never rises, so a part of the way along a band it is at most the band's average over that part.
    """
    starts, ends, reports, ones, tally_noise = bands
    shares = np.maximum(0.5 + (ones / reports - 0.5) / setting.signal, 0) + 1 / reports
    shares += np.sqrt(setting.noises(reports, tally_noise) / reports)
    small = _FADED + 2 * np.sqrt(setting.flip_noise / reports.sum())
    places = np.where(shares <= small, starts + (ends - starts) * shares / small, np.inf)
    # Tally noise may hide a few ones, so a count of none shows little unless the band is full.
    is_empty = (ones <= setting.empty_rate * reports) & (np.sqrt(tally_noise) <= _FADED * reports)
    places = np.where(is_empty, np.minimum(places, ends), places)
    return max(float(np.ceil(places.min())), wanted)


def _upper_end(
    setting: Setting, bands: _Outward, window: tuple[int, int], bound: int, evidence: float
) -> tuple[int, float]:
    """Find how far some share of devices reaches, by pooling the bands from the window outwards."""
    low, high = window
    outside = np.flatnonzero(bands.starts >= high)
    if not len(outside):
        return (bound if _is_piled(setting, bands, high) else high), 0.0
    reports, ones = bands.reports[outside].cumsum(), bands.ones[outside].cumsum()
    ends = np.maximum.accumulate(bands.ends[outside])
    octaves = np.log2((ends - low) / (ends[0] - low))
    # The answers that one device could have given are ignored: it cannot set the range.
    its_own = np.minimum(np.maximum(bands.ones[outside][::-1], 0).cumsum(), setting.bits)[::-1]
    others = ones - (its_own[0] - np.r_[its_own[1:], 0])
    tally_noise = bands.tally_noise[outside].cumsum()
    scores = surprise(reports, others, tally_noise, setting.empty_rate) - _PER_OCTAVE * octaves
    best = int(np.argmax(scores))
    if setting.has_false_ones:
        counted = scores[best] > evidence
    else:
        counted = others[-1] > 0
        best = int(np.argmax(others == others[-1])) if counted else best
    if not counted and scores[best] <= _TO_ALLOW:
        return high, 0.0
    end = int(ends[best]) if counted else high
    furthest = int(np.flatnonzero(scores >= scores[best] - _NEARLY_AS_LIKELY)[-1])
    share = max(0.5 + (float(ones[furthest] / reports[furthest]) - 0.5) / setting.signal, 0)
    if furthest == len(ends) - 1 and counted:
        return end, share * (bound - end)
    # Those in the last such band may lie a little way into the next, which is far wider.
    last = outside[best]
    spilling = max(0.5 + (float(bands.ones[last] / bands.reports[last]) - 0.5) / setting.signal, 0)
    spill = spilling * min(end - low, bound - end) * counted
    if spilling > _PILED and counted:
        spill = spilling * (ends[best + 1] - end) / 2
    return end, max(share * max(ends[furthest] - end, 0) / 2, spill)


def _is_piled(setting: Setting, bands: _Outward, high: int) -> bool:
    """With no watch, are most devices past the window's last band?"""
    if not len(bands.ends) or bands.ends[-1] < high:
        return False
    share = 0.5 + (bands.ones[-1] / bands.reports[-1] - 0.5) / setting.signal
    noise = setting.noises(bands.reports, bands.tally_noise)[-1]
    return bool(share - 2 * math.sqrt(noise / bands.reports[-1]) > _PILED)
