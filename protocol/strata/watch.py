"""The cells that all segments share: those that find the values, and those that keep watch."""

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

# Where bands past a window end, in windows from its other end, by how many can be filled.
_REACHES = ((4,), (3, 16), (2.5, 8, 64), (2, 5, 16, 128))
_SHARE, _ALERT_SHARE, _MOST_SHARE = 0.04, 0.15, 0.2  # Of a round's bits.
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
    setting: Setting, guesses: Sequence[Guess], devices: int, *, landmarks: bool
) -> Layout:
    """Ask about bands outside each window, at growing distances.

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
    count = int(np.clip(_MOST_SHARE / least / len(sides), 1, len(_REACHES)))
    cells, nearest = [], []
    for guess, side in sides:
        start, width = (guess.high if side > 0 else guess.low), guess.high - guess.low
        posts = [start + side * int(width * (reach - 1)) for reach in (1, *_REACHES[count - 1])]
        posts = [min(max(post, guess.target.low), guess.target.high) for post in posts]
        bands = [sorted(pair) for pair in pairwise(posts) if pair[0] != pair[1]]
        cells += [_cell(guess.target, *band) for band in bands]
        nearest += [True] + [False] * (len(bands) - 1)
    for guess in clipped if landmarks else []:
        points = np.clip(guess.curve.quantiles(np.array(_LANDMARKS)), guess.low, guess.high - 1)
        inside = [_cell(guess.target, int(point), int(point) + 1) for point in np.unique(points)]
        cells += inside
        nearest += [False] * len(inside)
    alert = setting.is_noisy or any(guess.drifting for guess in guesses)
    wanted = (1 + 2 * np.array(nearest)) / (len(cells) + 2 * len(sides))
    shares = np.maximum(wanted * (_ALERT_SHARE if alert else _SHARE), least)
    shares *= min(1.5 * _MOST_SHARE / shares.sum(), 1)
    return Layout(tuple(cells), tuple(shares.tolist()))


def _cell(target: Target, start: int, end: int) -> Cell:
    return Cell(Above(target.expression, start), end - start, target.coordinates)
