"""Quantiles and Kendall's tau, from strata."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from protocol.estimators.answers import Floats
from protocol.estimators.intervals import Span
from protocol.estimators.kendall import bin_shares, tau_on_grid
from protocol.estimators.sketch import falling_fit
from protocol.estimators.targets import Target
from protocol.strata.evidence import Bands, Part
from protocol.strata.group import Group
from protocol.strata.sums import Sum
from protocol.wire.questions import Above

_POOLS = np.array([1, 2, 4, 8])[:, None]  # How many neighbouring thresholds are tested together.
_POOL_Z = 2.3  # Several pools are tested, so each test is stricter than 1.96.
_NEARLY_ALL = 0.8  # A group with this share of a round may read the round's shared cells.
_UNEVEN_GRID = 1.5  # Bins may hide this many times the pairs that equal ones would.
_MANY = 12  # Thresholds, between which S is taken to fall evenly.
_NUDGE = 1e-6


class _Counts(NamedTuple):
    """One part's bands. A shared one has only the part's share of its reports."""

    bands: Bands
    reports: Floats
    levels: Floats
    shares: Floats  # Of the part's bits.
    tally_noise: Floats  # Of the part's share of the count.


class Distribution:
    """A group's S, the share of its devices above each threshold: its parts' own, weighted."""

    def __init__(self, group: Group, target: Target) -> None:
        self._group, self._target = group, target
        self._counts = [self._counts_of(part) for part in group.parts]
        self._every = Bands.joined(counts.bands for counts in self._counts)

    def quantile(self, q: float) -> Span:
        """Estimate a quantile. The interval assumes only that S never rises, in any stratum."""
        target = self._target
        points = np.unique(np.r_[self._every.first, self._every.last, target.low])
        low = int(points[self._is_surely_past(points, q, -1)].max(initial=target.low - 1)) + 1
        high = int(points[self._is_surely_past(points, q, 1)].min(initial=target.high))
        low, high = sorted((low, high))
        return Span(min(max(self.estimate(q), low), high), low, high)

    def estimate(self, q: float) -> float:
        """Return the best guess at a quantile."""
        knots, reached = self._curve
        after = min(max(int(np.searchsorted(reached, q)), 1), len(knots) - 1)
        along = (q - reached[after - 1]) / max(reached[after] - reached[after - 1], 1e-12)
        return float(np.ceil(knots[after - 1] + along * (knots[after] - knots[after - 1])))

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """Return thresholds, and the share of devices at or under each."""
        target, every = self._target, self._every
        knots = np.unique(np.r_[target.low - 1, (every.first + every.last) / 2, target.high])
        pooled = self._group.evidence.sketch_of(target, every)
        guide = np.interp(knots, *_anchored(target, pooled.middles, pooled.survival()))
        above = np.zeros(len(knots))
        for weight, (bands, reports, levels, *_) in zip(
            self._group.weights, self._counts, strict=True
        ):
            fitted = np.clip(falling_fit(levels, reports), 0, 1)
            middles, fitted = _anchored(target, (bands.first + bands.last) / 2, fitted)
            # Between thresholds that are few, a part is taken to fall where the whole group does.
            scale = knots if len(reports) >= _MANY else -guide + _NUDGE * np.arange(len(knots))
            above += weight * np.interp(scale, np.interp(middles, knots, scale), fitted)
        return knots, 1 - above

    def _counts_of(self, part: Part) -> _Counts:
        evidence, round_ = self._group.evidence, part.round
        bands = evidence.own_bands(part, self._target.expression)
        if self._group.fraction(round_) >= _NEARLY_ALL:
            bands = Bands.joined([bands, evidence.shared_bands(round_, self._target)])
        shared = bands.numbers < round_.start + len(round_.shared.cells)
        reports = evidence.answers.reports[bands.numbers]
        own = np.where(shared, part.granted / round_.granted, 1)
        # Parts that share a cell share its noise too, so each must answer for more than its own.
        reports, tally_noise = reports * own, evidence.answers.tally_noise[bands.numbers] * own
        bits = max(part.answered, 1) * evidence.setting.bits
        return _Counts(bands, reports, evidence.levels[bands.numbers], reports / bits, tally_noise)

    def _is_surely_past(self, points: Floats, q: float, side: int) -> np.typing.NDArray[np.bool_]:
        """Mark where S is surely under 1 - q (side 1), or surely over it (side -1)."""
        setting, weights = self._group.setting, np.array(self._group.weights)[:, None, None]
        shares, reports, tally_noise = np.zeros((3, len(self._counts), len(_POOLS), len(points)))
        for place, counts in enumerate(self._counts):
            shares[place], reports[place], tally_noise[place] = _pooled(
                counts, points, side, setting.bits
            )
        # A shared cell stands for the group only as far as the group fills it.
        others = [1 - self._group.fraction(part.round) for part in self._group.parts]
        slack = sum(
            weight * other
            for weight, other, part in zip(
                self._group.weights, others, self._group.parts, strict=True
            )
            if part.round.design.locating and other <= 1 - _NEARLY_ALL
        )
        margin = (1 - q if side > 0 else q) - (weights * shares).sum(axis=0) - slack
        # As in a score test, the variance is also taken at the shares that are being ruled out.
        rates = 0.5 + (np.clip([shares, shares + margin], 0, 1) - 0.5) * setting.signal
        variances = (rates * (1 - rates)).max(axis=0) / setting.signal**2 / reports
        variances += tally_noise / setting.signal**2
        deviation = np.sqrt((weights**2 * variances).sum(axis=0))
        half_an_answer = (weights / reports).max(axis=0) / 2 / setting.signal
        return np.asarray((margin - half_an_answer > _POOL_Z * deviation).any(axis=0))


def _anchored(target: Target, middles: Floats, levels: Floats) -> tuple[Floats, Floats]:
    return np.r_[target.low - 1, middles, target.high], np.r_[1, levels, 0]


def _pooled(counts: _Counts, points: Floats, side: int, bits: int) -> tuple[Floats, Floats, Floats]:
    """Bound the share beyond each point by pools of the bands just short of it.

    Returns the pools' shares, their worth in independent reports, and their variance from tally noise.
    """
    bands, reports, levels, shares, tally_noise = counts
    if side > 0:
        ends = np.searchsorted(bands.last, points, "right")
    else:
        ends = len(reports) - np.searchsorted(bands.first, points)
        reports, levels, shares, tally_noise = (
            reports[::-1],
            1 - levels[::-1],
            shares[::-1],
            tally_noise[::-1],
        )
    totals = np.zeros((4, len(reports) + 1))
    totals[:, 1:] = np.cumsum([reports, reports * levels, shares, tally_noise], axis=1)
    asked, beyond, spread, tally_noise = (
        totals[:, None, ends] - totals[:, np.maximum(ends - _POOLS, 0)]
    )
    repeats = np.clip(np.ceil(spread * bits - 0.2), 1, bits)  # One device may be in several bands.
    known = asked > 0
    asked = np.where(known, asked, 1)
    worth = np.where(known, asked / repeats, np.inf)
    return np.where(known, beyond / asked, 1), worth, tally_noise / asked**2


def kendall(group: Group) -> Span | None:
    """Return tau-b on the period's one grid, allowing for the devices that were not asked on it."""
    evidence = group.evidence
    measured = [
        (weight, part)
        for weight, part in zip(group.weights, group.parts, strict=True)
        if evidence.answers.reports[part.numbers].all() and part.reports
    ]
    if not measured:
        return None
    share = sum(weight for weight, _ in measured)
    means = sum(weight / share * evidence.levels[part.numbers] for weight, part in measured)
    probes = [cell.probe for cell in measured[0][1].index.cells if isinstance(cell.probe, Above)]
    cuts = [
        [probe.threshold for probe in probes if probe.expression == scope.target.expression]
        for scope in group.scopes
    ]
    widths = [
        np.diff(np.array([-1, *own, scope.target.high], dtype=np.float64))
        for own, scope in zip(cuts, group.scopes, strict=True)
    ]

    def sum_of(slopes: Floats) -> Span:
        terms = ((weight / share, group.of_cells(part, slopes)) for weight, part in measured)
        return Sum.total(terms).span(evidence)

    value, low, high = tau_on_grid(np.asarray(means), widths, max(map(len, widths)), sum_of)
    # A pair with a device that was not asked, or lost in a crowded bin, may agree or disagree.
    marginals = np.split(np.asarray(means), np.cumsum([len(own) for own in cuts]))
    crowding = sum(map(_excess_hidden, marginals, widths))
    unseen = min(1 - share**2 + crowding, 1)
    return Span(value, low + unseen * (-1 - low), high + unseen * (1 - high))


def _excess_hidden(over: Floats, widths: Floats) -> float:
    """Return the share of pairs that fall in one bin, beyond what a grid of quantiles would hide."""
    shares = bin_shares(over)
    return max(float(shares**2 @ (widths > 1)) - _UNEVEN_GRID / len(widths), 0.0)
