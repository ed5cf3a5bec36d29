"""A segment's own cells, for each kind of statistic, given how many it can fill."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from protocol.estimators import Setting
from protocol.estimators.answers import Floats
from protocol.estimators.checks import BIT_METHODS, MOMENTS
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span
from protocol.estimators.kendall import grid_bins, grid_cells, grid_edges
from protocol.estimators.moments import (
    can_skip_centring,
    powers_needed,
    product_curve,
    product_target,
    product_weights,
)
from protocol.estimators.pushing import GAMMA, Digits
from protocol.estimators.setting import apportion
from protocol.estimators.shares import DEFAULT_BINS, category_cells
from protocol.estimators.targets import Window
from protocol.round_plan import Cell
from protocol.strata.design import Layout
from protocol.strata.guess import Belief, Guess, even_curve
from protocol.strata.needs import highest_power
from protocol.strata.schedule import MOST_BANDS
from protocol.wire.questions import Above, Differ, Equals, Parity, Value

_PRECISION = 2**20  # Shares are apportioned in parts of this.
_LEAST_OF_EVEN = 0.6  # No band or category gets less than this much of an even share.
_CENTRING_SHARE, _BLIND_CENTRING_SHARE = 0.2, 0.4  # Of a moment's bits, for the metrics' means.
_FEWEST_FOR_SHAPE, _FEWEST_FOR_VARIANCE = 8, 12  # Bands, to read a moment from them,
_ROOTS_A_SHAPE_BAND = (
    4  # and the roots of all arrivals for each, as their error does not average out.
)
_MOST_POINTS, _MOST_POINTS_ADRIFT = (
    24,
    48,
)  # A quantile's thresholds, if rounds are alike or may not be.
_FOCUS = 0.6  # The share of a quantile's thresholds that go where it is thought to be.
_CAP_FOCUS = 0.25  # And of a trimmed mean's, near its caps.


def joined(layouts: Sequence[Layout], weights: ArrayLike) -> Layout:
    """Put layouts end to end, each with its weight."""
    shares = (
        float(weight * share)
        for layout, weight in zip(layouts, np.asarray(weights), strict=True)
        for share in layout.shares
    )
    return Layout(tuple(cell for layout in layouts for cell in layout.cells), tuple(shares))


def floored(weights: ArrayLike, least: float, bits: int = 1) -> tuple[float, ...]:
    """Return shares in proportion to weights, none under `least` if that can be.

    With several bits a device, none is over what gives every device that cell once.
    """
    count, total = np.size(weights), _PRECISION * bits
    floor = max(int(total * min(least, 1 / count)), 1)
    parts = apportion(total, weights, floor, _PRECISION if count >= bits else 0)
    return tuple((parts / total).tolist())


def for_means(
    setting: Setting, guesses: Sequence[Guess], cells: float, rates: dict[Cell, float]
) -> Layout:
    """Divide cells among the means that the statistic needs: of values, and of their products."""
    weights = [1.0]
    if length := guesses[0].target.coordinates:
        [pooled] = guesses
        targets = [replace(pooled.target, expression=Value(0, each)) for each in range(length)]
        guesses, weights = [replace(pooled, target=target) for target in targets], [1.0] * length
    elif _by_value(setting, guesses[0], cells):
        most = max(2 * MOST_BANDS, math.sqrt(setting.cohort) / _ROOTS_A_SHAPE_BAND)
        return _bands(setting, guesses[0], int(min(cells, most)), highest_power(setting))
    elif setting.query.stat in MOMENTS:
        unsure = setting.query.raw or any(each.blind or each.drifting for each in guesses)
        centring = _BLIND_CENTRING_SHARE if unsure else _CENTRING_SHARE
        products = _products(setting, guesses)
        favour = np.array(product_weights(setting.query.stat, len(products)))
        weights = [centring / len(guesses)] * len(guesses)
        weights += ((1 - centring) * favour / favour.sum()).tolist()
        guesses = [*guesses, *products]
    shares = floored(weights, 1 / cells)
    most = max(MOST_BANDS / math.sqrt(len(guesses)), 4)
    layouts = [
        _digits(setting, guess, cells * share, rates, alone=len(guesses) == 1)
        if setting.method in BIT_METHODS
        else _bands(setting, guess, int(min(max(cells * share + 1e-6, 1), most)))
        for guess, share in zip(guesses, shares, strict=True)
    ]
    return joined(layouts, shares)


def _by_value(setting: Setting, guess: Guess, cells: float) -> bool:
    """Should a moment be read from thresholds on the value, where every bit serves every power?

    That takes narrow bands. A variance is better asked as a square, once its centre is known.
    """
    if setting.query.stat not in MOMENTS or not can_skip_centring(setting):
        return False
    if highest_power(setting) > 2:
        return cells >= _FEWEST_FOR_SHAPE
    return cells >= _FEWEST_FOR_VARIANCE and guess.drifting is not False


def _products(setting: Setting, guesses: Sequence[Guess]) -> list[Guess]:
    """Carry the metrics' guesses over to products of their distances from a centre."""
    centres = [each.target.origin if setting.query.raw else each.mean for each in guesses]
    windows = [Window(each.low, each.high) for each in guesses]
    trusted, even = (
        [
            Mean(Span(0, 0, 0), *pair[:1], curve=pair[1])
            for pair in zip(windows, curves, strict=True)
        ]
        for curves in zip(*((each.curve, each.beliefs[-1].curve) for each in guesses), strict=True)
    )
    hedge = max(each.beliefs[-1].weight for each in guesses)
    products = []
    for powers in powers_needed(setting):
        target, _ = product_target(trusted, centres, powers)
        fallback = even_curve(target, target.low, target.high)
        beliefs = [
            Belief(weight, product_curve(target, means) or fallback, guesses[0].beliefs[0].doubt)
            for weight, means in ((1 - hedge + 1e-6, trusted), (hedge, even))
        ]
        products.append(Guess(target, target.low, target.high, beliefs))
    return products


def _bands(setting: Setting, guess: Guess, count: int, power: int = 1) -> Layout:
    """Cut a window into bands that add equally to the error of the `power`th moment."""
    trim = setting.query.trim

    def density(belief: Belief) -> Floats:
        curve = belief.curve
        cost = curve.cost(setting.noise + belief.doubt) * _lever(curve, power)
        cost = curve.inside(cost, guess.low, guess.high)
        mass = curve.inside(curve.mass + 1e-300, guess.low, guess.high)
        if trim:
            outer = np.minimum(curve.levels, 1 - curve.levels)
            near_caps = np.diff(curve.edges) * np.exp(-(np.log(outer / trim + 1e-9) ** 2))
            cost = cost + _CAP_FOCUS * curve.inside(near_caps + 1e-300, guess.low, guess.high)
        # Until the values' magnitude is known, look where they are rather than where errors are.
        return np.asarray(cost + (mass - cost) * curve.vagueness)

    if setting.method != "threshold":
        count = 1
    positions, below = guess.cumulative(density)
    cuts = np.rint(np.interp(np.arange(1, count) / count, below, positions))
    edges = np.unique(np.r_[guess.low, cuts, guess.high])
    shares = floored(np.diff(np.interp(edges, positions, below)), _LEAST_OF_EVEN / count)
    cells = (
        Cell(Above(guess.target.expression, int(start)), int(end) - int(start))
        for start, end in pairwise(edges)
    )
    return Layout(tuple(cells), shares)


def _lever(curve: Curve, power: int) -> Floats:
    """Return how much each threshold matters to a moment: more, the further out it is."""
    mass, offsets = curve.mass / curve.mass.sum(), (curve.edges[:-1] + curve.edges[1:]) / 2
    offsets = offsets - mass @ offsets
    deviations = np.abs(offsets) / max(math.sqrt(mass @ offsets**2), 0.5)
    return np.asarray(1 + deviations ** (power - 1))


def _digits(
    setting: Setting, guess: Guess, cells: float, rates: dict[Cell, float], *, alone: bool
) -> Layout:
    """Ask about binary digits, in the paper's proportions."""
    query = setting.query
    digits = Digits.of(guess.target, Window(guess.low, guess.high), query.signed)
    sizes = np.abs(digits.weights)
    alpha = 1.0 if query.alpha is None else query.alpha
    means = None if query.bit_means is None else np.array(query.bit_means)
    weights = np.ones(len(sizes)) if setting.method == "uniform" else sizes**alpha
    if setting.method == "adaptive":
        weights = sizes ** (GAMMA if query.gamma is None else query.gamma)
        if not guess.blind:
            # A digit that has not varied yet may do so among later arrivals.
            hedge = guess.beliefs[-1].weight / 4
            means = np.clip([rates.get(cell, 0.5) for cell in digits.cells], hedge, 1 - hedge)
    if means is not None:
        weights = (sizes * np.sqrt(means * (1 - means) + setting.noise)) ** alpha
    return Layout(tuple(digits.cells), floored(weights, 1 / cells, setting.bits if alone else 1))


def for_quantile(setting: Setting, guess: Guess, cells: float, reach: float) -> Layout:
    """Ask single thresholds: most within `reach` of the wanted share, and some everywhere."""
    count, q = (
        int(min(cells, _MOST_POINTS if guess.drifting is False else _MOST_POINTS_ADRIFT)),
        setting.query.q or 0.5,
    )
    near = (
        0
        if guess.blind or guess.drifting
        else round(count * _FOCUS * (1 - guess.beliefs[-1].weight))
    )
    spread = guess.cuts(np.arange(1, count - near + 1) / (count - near + 1), _mass)
    ends = guess.curve.quantiles(np.array([max(q - reach, q / 4), min(q + reach, (3 + q) / 4)]))
    close = np.linspace(ends[0] - 1, ends[1] + 1, near + 2)[1:-1]
    points = np.clip(np.floor(np.r_[spread, close]), guess.low, guess.high - 1)
    points, repeats = np.unique(points, return_counts=True)
    asked = tuple(Cell(Above(guess.target.expression, int(point))) for point in points)
    return Layout(asked, floored(repeats, 0))


def _mass(belief: Belief) -> Floats:
    return belief.curve.mass


def for_categories(setting: Setting, cells: float, rates: dict[Cell, float]) -> Layout:
    """Ask about each category, favouring those that have been common; or about parities."""
    if setting.method == "hadamard":
        masks = range(1, category_cells(setting) + 1)
        return _evenly([Cell(Parity(Value(), mask)) for mask in masks])
    asked = [Cell(Equals(Value(), code)) for code in range(1, setting.domains[0].steps + 1)]
    means = np.clip([rates.get(cell, 0.5) for cell in asked], 0, 1)
    least = max(1 / cells, _LEAST_OF_EVEN / len(asked))
    weights = np.sqrt(means * (1 - means) + setting.noise) + 1e-9
    return Layout(tuple(asked), floored(weights, least, setting.bits))


def for_histogram(setting: Setting, guess: Guess, cells: float) -> Layout:
    """Ask about equal bins of the window. The outer two hold whatever lies beyond it."""
    target, span = guess.target, guess.high + 1 - guess.low
    bins = min(setting.query.bins or int(min(max(cells, 2), DEFAULT_BINS)), span)
    inner = [guess.low + span * index // bins for index in range(1, bins)]
    cuts = [Above(Value(), edge - 1) for edge in (target.low, *inner, target.high + 1)]
    return _evenly([Cell(Differ(*pair)) for pair in pairwise(cuts)])


def for_kendall(setting: Setting, guesses: Sequence[Guess], cells: float, devices: float) -> Layout:
    """Ask about each metric's quantiles, and whether exactly one of each pair is passed."""
    bins = grid_bins(setting, devices, cells)
    x_edges, y_edges = (grid_edges(_hedged(guess), bins) for guess in guesses)
    asked, weights = grid_cells(x_edges, y_edges, bins)
    return Layout(tuple(asked), floored(weights, 1 / cells, setting.bits))


def _hedged(guess: Guess) -> Curve:
    """Return a guess's whole mixture as one curve: a grid must last the period."""
    positions, below = guess.cumulative(_mass)
    levels = 1 - (below[:-1] + below[1:]) / 2
    edges, mass = np.r_[positions, positions[-1] + 1], np.r_[np.diff(below), 0]
    return Curve(guess.target, edges, np.r_[levels, 0], mass, guess.curve.centre)


def _evenly(cells: Sequence[Cell]) -> Layout:
    return Layout(tuple(cells), (1 / len(cells),) * len(cells))
