"""The cells that all segments share: those that find the values, and those that keep watch."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from protocol.estimators import Setting
from protocol.estimators.ranging import next_points
from protocol.estimators.targets import Target
from protocol.round_plan import Cell
from protocol.strata.design import Layout
from protocol.strata.evidence import Evidence
from protocol.strata.guess import Guess
from protocol.strata.layouts import joined
from protocol.strata.needs import targets_of
from protocol.wire.questions import Above

# The watch's share of a round's bits: usually; under noise or drift; and if all seen so far agree.
_SHARE, _ALERT_SHARE, _OPEN_SHARE = 0.04, 0.15, 0.5
_MOST_SHARE, _CHEAP_SHARE = 0.2, 0.02  # Of a round, and of the period, to have enough bands.
_MOST_OVERRUN = 1.5  # Filling its cells may take the watch this far past its share.
_MOST_BANDS = 6
_NEAREST_WEIGHT = 3  # Every minority shows in the band next to the window.
_FIRST_OCTAVES, _GROWTH = 0.9, 1.4  # The doublings that the nearest band spans, and each next one.
_LAST_OCTAVES = 2  # The furthest spans so many more, as nothing is known of what lies past it.
# Values are all but constant if these quantiles are equal, in a window of so few steps.
_MIDDLE, _FEW_STEPS = np.array([0.2, 0.8]), 16
_ROOM = 1.5  # A shared cell gets this many times a cell's room,
_REPORTS_A_NOISE = 150  # and this many reports for each unit of variance that noise adds.
_LANDMARKS = (0.1, 0.5, 0.9)


def locating_layout(evidence: Evidence, size: int) -> Layout:
    """Ask single thresholds: across every magnitude, then where values were found."""
    targets = targets_of(evidence.setting)
    layouts = []
    for target in targets:
        points = next_points(evidence.sketch(target, evidence.parts), size // len(targets))
        cells = tuple(_cell(target, int(point), int(point) + 1) for point in points)
        layouts.append(Layout(cells, (1 / len(cells),) * len(cells)))
    return joined(layouts, [1 / len(targets)] * len(targets))


def watching_layout(
    setting: Setting, guesses: Sequence[Guess], devices: int, limit: float, *, landmarks: bool
) -> Layout:
    """Ask about bands outside each window, at growing distances.

    It keeps within the share `limit`, if one band on each side can do with that.
    With `landmarks`, also about a few thresholds inside it, for a statistic that asks none itself.
    """
    clipped = [each for each in guesses if (each.low, each.high) != (0, each.target.high)]
    sides = [(each, 1) for each in clipped if each.high < each.target.high]
    sides += [(each, -1) for each in clipped if each.low > each.target.low]
    if not sides:
        return Layout()
    least = (_ROOM * setting.cell_room + _REPORTS_A_NOISE * setting.noise) / (
        devices * setting.bits
    )
    share, most = _SHARE, _MOST_BANDS
    if any(map(_is_open_ended, clipped)):
        share, most = _OPEN_SHARE, 2 * _MOST_BANDS
    elif setting.is_noisy or any(guess.drifting for guess in guesses):
        share = _ALERT_SHARE
    share = min(share, limit / _MOST_OVERRUN)
    # A small round can spare more, as it is a small part of the whole.
    spare = max(
        share, min(_MOST_SHARE, _CHEAP_SHARE * setting.cohort / devices, limit / _MOST_OVERRUN)
    )
    count = int(np.clip(spare / least / len(sides), 1, most))
    cells, nearest = [], []
    for guess, side in sides:
        bands = [sorted(pair) for pair in pairwise(_posts(guess, side, count))]
        cells += [_cell(guess.target, *band) for band in bands]
        nearest += [True] + [False] * (len(bands) - 1)
    for guess in clipped if landmarks else []:
        points = np.clip(guess.curve.quantiles(np.array(_LANDMARKS)), guess.low, guess.high - 1)
        inside = [_cell(guess.target, int(point), int(point) + 1) for point in np.unique(points)]
        cells += inside
        nearest += [False] * len(inside)
    wanted = np.where(nearest, _NEAREST_WEIGHT, 1)
    shares = np.maximum(wanted / wanted.sum() * share, least)
    shares *= min(_MOST_OVERRUN * max(share, _MOST_SHARE) / shares.sum(), 1)
    return Layout(tuple(cells), tuple(shares.tolist()))


def _is_open_ended(guess: Guess) -> bool:
    """If most devices hold one value, that says nothing of where the others may be."""
    lower, upper = guess.curve.quantiles(_MIDDLE)
    return bool(upper - lower <= 1) and guess.high - guess.low <= _FEW_STEPS


def _posts(guess: Guess, side: int, count: int) -> list[int]:
    """Return the edges of bands from one end of a window outwards, to the bound if there are enough."""
    target, width = guess.target, guess.high - guess.low
    start, bound = (guess.high, target.high) if side > 0 else (guess.low, target.low)
    octaves = math.log2(1 + abs(bound - start) / width)
    # Each band spans more doublings than the last, unless the bound is near enough for even steps.
    turns = np.arange(count + 1)
    growing = _FIRST_OCTAVES * (1 + 1 / count) * (_GROWTH**turns - 1) / (_GROWTH - 1)
    growing[-1] += _LAST_OCTAVES * (count > 1)
    even = octaves * turns / count
    reaches = np.exp2(even if _is_open_ended(guess) else np.minimum(growing, even))
    distances = np.minimum(np.rint(width * (reaches - 1)), abs(bound - start))
    return [start + side * int(distance) for distance in np.unique(distances)]


def _cell(target: Target, start: int, end: int) -> Cell:
    return Cell(Above(target.expression, start), end - start, target.coordinates)
