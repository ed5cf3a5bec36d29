"""The devices that one figure is about: a segment, or several, over all rounds."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from protocol.estimators.answers import Floats
from protocol.estimators.sketch import Sketch, falling_fit
from protocol.estimators.targets import Target, Window
from protocol.round_plan import Cell
from protocol.strata.evidence import Bands, Evidence, Part, Round
from protocol.strata.needs import TOTALS
from protocol.strata.scope import Scope
from protocol.strata.sums import Sum
from protocol.wire.questions import Expression

_MOST_LEFT_OUT = 0.4  # Range-finding arrivals are counted, however roughly, beyond this share.
_MEASURED = 0.3  # A round can guide others if this share of its devices gave usable reports.
# A part may be outside a shared window if the share past its outermost band exceeds everyone's by
# so many deviations. Its excess is then taken to lie within so many windows; or anywhere, if piled.
_CROWDED_Z, _CROWDED_REACH, _PILED = 2.0, 3.0, 0.75
_ORDINARY = 0.35  # Up to this share may be past the outermost band of a part that is inside.


class Group:
    """Some parts, each weighted by its size. What a part was not asked is bounded, not ignored."""

    def __init__(self, evidence: Evidence, scopes: Sequence[Scope], parts: Sequence[Part]) -> None:
        self.evidence, self.setting, self.scopes = evidence, evidence.setting, scopes
        self.everyone = list(parts)
        self.granted = sum(part.granted for part in parts)
        self.answered = round(sum(part.answered for part in parts))
        locating = sum(part.granted for part in parts if part.round.design.locating)
        steady = all(scope.drifting is False for scope in scopes)
        self.left_out = locating if steady and locating <= _MOST_LEFT_OUT * self.granted else 0
        self.parts = [part for part in parts if not (self.left_out and part.round.design.locating)]

        by_answers = self.setting.query.stat in TOTALS
        sizes = np.array([part.answered if by_answers else part.granted for part in self.parts])
        self.weights: list[float] = (sizes / (sizes.sum() or 1)).tolist()
        self._sizes: Counter[Round] = Counter()
        for part in self.parts:
            self._sizes[part.round] += part.granted
        self._parts: dict[tuple[Round | None, int], Part] = {
            (part.round, part.segment): part for part in self.parts
        }
        self._sketches: dict[tuple[Round | None, Expression], Sketch] = {}

    @property
    def used(self) -> int:
        """How many reports the figure rests on. Shared cells count only if they are all its own."""
        shared = sum(each.shared_reports for each in self._sizes if self.fraction(each) == 1)
        return math.floor(sum(part.reports for part in self.parts) + shared + 1e-6)

    def fraction(self, round_: Round) -> float:
        """Return the share of a round's devices that are in the group."""
        return self._sizes[round_] / round_.granted

    def average(self, of_part: Callable[[Part], Sum]) -> Sum:
        """Weight the parts by their size."""
        return Sum.total(zip(self.weights, map(of_part, self.parts), strict=True))

    def mean(self, scope: Scope, target: Target, caps: tuple[int, int] | None = None) -> Sum:
        """Return the mean of a reading, clipped to each round's window and to any `caps`."""

        def of_part(part: Part) -> Sum:
            low, high, down, up = scope.windows[part.round]
            if caps is not None:
                low, high = (min(max(end, caps[0]), caps[1]) for end in (low, high))
                return self.clipped_mean(part, target, low, high)
            low, high = self._whole_bands(part, target, low, high)
            found = self.clipped_mean(part, target, low, high).widened(down, up)
            lender = self._parts.get((scope.lenders.get(part.round), part.segment))
            if lender is None:
                return found.widened(*self._crowding(part, scope, target))
            return Sum.total([(1, found), (1, self._tails(lender, scope, target, low, high))])

        return self.average(of_part)

    def clipped_mean(self, part: Part, target: Target, low: int, high: int) -> Sum:
        """Return the mean of a reading in one part, by its digits or as the area under S."""
        digits = part.index.digits.get(target.expression)
        if digits is None:
            return self.area(part, target, low, high).plus(low)
        start = digits[0][1].start
        ends = [start, *(bit.end for _, bit in digits)]
        weights = np.zeros(len(part.index.cells))
        for place, bit in digits:
            weights[place] = math.copysign(2**bit.position, bit.end - start)
        low, high = min(low, *ends), max(high, *ends)
        under, over = (
            self.area(part, target, low, min(ends)),
            self.area(part, target, max(ends), high),
        )
        terms = self.of_cells(part, weights), under, over
        return Sum.total((1, term) for term in terms).plus(start - min(ends) + low)

    def share_above(self, part: Part, target: Target, threshold: int) -> Sum:
        """Return a part's S at one threshold."""
        if not target.low <= threshold < target.high:
            return Sum.exactly(float(threshold < target.low))
        return self.area(part, target, threshold, threshold + 1)

    def of_cells(self, part: Part, weights: Floats) -> Sum:
        """Return a weighted sum of a part's own cells. A short one may be anything."""
        numbers = part.numbers
        known = self.evidence.answers.reports[numbers] > 0
        short = np.flatnonzero(~known & (weights != 0))
        guessed = sum(weights[at] * self._rates.get(part.index.cells[at], 0.5) for at in short)
        used = known & (weights != 0)
        value = float(weights[used] @ self.evidence.levels[numbers[used]] + guessed)
        low, high = (float(side(weights[short], 0).sum()) for side in (np.minimum, np.maximum))
        return Sum(value, low, high, numbers[used], weights[used], weights[used])

    def area(
        self,
        part: Part,
        target: Target,
        low: int,
        high: int,
        lever: Callable[[Floats], Floats] | None = None,
    ) -> Sum:
        """Return the area under a part's S from low to high, or that under lever' * S.

        S never rises, so where no band lies wholly inside, it is between the bands on either side.
        """
        if low >= high:
            return Sum.exactly(0.0)
        bands, shared = self._bands(part, target)
        starts, ends = bands.first, bands.last + 1
        edges = np.unique(np.clip(np.concatenate([starts, ends, [low, high]]), low, high))
        rises = np.diff(edges if lever is None else lever(edges))
        # Places among the bands, with one before them where S is 1 and one after where it is 0.
        upper = np.searchsorted(ends, edges[1:], "right")
        lower = np.searchsorted(starts, edges[:-1]) + 1
        levels = np.concatenate([[1.0], self.evidence.levels[bands.numbers], [0.0]])
        for_low, for_high = (
            np.bincount(np.where(rises >= 0, *places), rises, len(levels)).astype(np.float64)
            for places in ((lower, upper), (upper, lower))
        )
        least = most = levels
        fraction = self.fraction(part.round) / (self.scopes[0].target.coordinates or 1)
        if fraction < 1 and shared.any():
            least, most = _own_levels(levels, np.r_[False, shared, False], fraction)
        guessed = levels[lower]
        if (upper != lower).any() or least is not most:
            unasked = (upper != lower) | part.round.design.locating
            guide = self._guide(part, target, (edges[:-1] + edges[1:] - 1) / 2)
            ends_of_guess = np.sort([least[lower], most[upper]], axis=0)
            guessed = np.clip(np.where(unasked, guide, guessed), *ends_of_guess)
        found = Sum(
            float(rises @ guessed),
            for_low[0],
            for_high[0],
            bands.numbers,
            for_low[1:-1],
            for_high[1:-1],
        )
        rise, fall = np.maximum(most - levels, 0), np.maximum(levels - least, 0)
        found = found.widened(
            float(np.abs(for_low) @ np.where(for_low > 0, fall, rise)),
            float(np.abs(for_high) @ np.where(for_high > 0, rise, fall)),
        )
        if lever is None:
            return found
        whole = (starts >= low) & (ends <= high)
        return Sum.total([(1, found), (1, _shape(starts, ends, levels, whole, lever))])

    def window(self, scope: Scope, target: Target) -> Window:
        """Return the widest window, with bounds on the shares beyond each round's own."""
        shares = np.zeros(4)
        for weight, part in zip(self.weights, self.parts, strict=True):
            bands, shared = self._bands(part, target)
            if self.fraction(part.round) < 1 or scope.target.coordinates:
                bands = bands.where(~shared)
            own = self.evidence.sketch_of(target, bands).window(*scope.windows[part.round][:2])
            bounds = own.share_below, own.share_above, own.found_below, own.found_above
            shares += weight * np.array(bounds)
        return Window(scope.low, scope.high, *np.minimum(shares, 1).tolist())

    def _bands(self, part: Part, target: Target) -> tuple[Bands, np.typing.NDArray[np.bool_]]:
        """Return a part's own and shared bands in order, and which are shared."""
        own = self.evidence.own_bands(part, target.expression)
        pooled = self.scopes[0].target if self.scopes[0].target.coordinates else target
        shared = self.evidence.shared_bands(part.round, pooled)
        bands = Bands.joined([own, shared]) if len(shared.numbers) else own
        return bands, bands.numbers < part.round.start + len(part.round.shared.cells)

    def _whole_bands(self, part: Part, target: Target, low: int, high: int) -> tuple[int, int]:
        """Stretch a window over a band that it cuts, if that adds less doubt than the cut does."""
        bands = self.evidence.own_bands(part, target.expression)
        levels = np.clip(np.r_[1, self.evidence.levels[bands.numbers], 0], 0, 1)
        reports = self.evidence.answers.reports[bands.numbers]
        noises = self.evidence.noises[bands.numbers]
        doubts = 3 / reports + 2 * np.sqrt(
            (levels * (1 - levels))[1:-1] / reports + noises / reports
        )
        for at in np.flatnonzero((bands.first < high) & (bands.last >= high)):
            inside, outside = high - bands.first[at], bands.last[at] + 1 - high
            if outside * doubts[at] < inside * (levels[at] - levels[at + 1]):
                high = int(bands.last[at]) + 1
        for at in np.flatnonzero((bands.first < low) & (bands.last >= low)):
            inside, outside = bands.last[at] + 1 - low, low - bands.first[at]
            if outside * doubts[at] < inside * (levels[at + 1] - levels[at + 2]):
                low = int(bands.first[at])
        return low, high

    def _tails(self, part: Part, scope: Scope, target: Target, low: int, high: int) -> Sum:
        """Return what a part's devices outside a narrower window add to its mean."""
        least, most, down, up = scope.windows[part.round]
        low, high = max(low, least), min(high, most)
        areas = self.area(part, target, least, low), self.area(part, target, high, most)
        found = Sum.total((1, area) for area in areas).plus(least - low).widened(down, up)
        return found.widened(*self._crowding(part, scope, target))

    def _crowding(self, part: Part, scope: Scope, target: Target) -> tuple[float, float]:
        """Allow for a part that lies outside the window, but is too small for the watch to see."""
        bands = self.evidence.own_bands(part, target.expression)
        low, high = scope.windows[part.round][:2]
        alone = self.fraction(part.round) == 1 and not scope.target.coordinates
        if alone or not len(bands.numbers):
            return 0.0, 0.0
        sketch, allowances = scope.sketches[part.round], []
        # Where the watch has widened the window, `area` allows for this already.
        rooms = (
            (low - target.low) * (low >= bands.first[0]),
            (target.high - high) * (high <= bands.last[-1] + 1),
        )
        for at, room in zip((0, -1), rooms, strict=True):
            if not room:
                allowances.append(0.0)
                continue
            number, middle = bands.numbers[at], (bands.first[at] + bands.last[at]) / 2
            level = float(np.interp(middle, sketch.middles, sketch.survival()))
            share, usual = self.evidence.levels[number], min(max(level, 0.01), 0.99)
            if at == 0:
                share, usual = 1 - share, 1 - usual
            variance = usual * (1 - usual) + self.evidence.noises[number]
            doubt = _CROWDED_Z * math.sqrt(variance / self.evidence.answers.reports[number])
            reach = room if share > _PILED else min(room, _CROWDED_REACH * (high - low))
            allowances.append(max(share - max(usual + doubt, _ORDINARY), 0) * reach)
        return allowances[0], allowances[1]

    def _guide(self, part: Part, target: Target, points: Floats) -> Floats:
        """Guess S where a part was not asked, from the group's nearest round that was measured."""
        nearest = self._nearest[part.round]
        key = nearest, target.expression
        if key not in self._sketches:
            parts = [each for each in self.parts if nearest in (None, each.round)]
            self._sketches[key] = self.evidence.sketch(replace(target, coordinates=0), parts)
        sketch = self._sketches[key]
        if not len(sketch):
            return np.full(len(points), 0.5)
        return np.asarray(np.interp(points, sketch.middles, sketch.survival(), 1, 0))

    @cached_property
    def _nearest(self) -> dict[Round, Round | None]:
        reports: dict[Round, float] = dict.fromkeys(self._sizes, 0.0)
        for part in self.parts:
            reports[part.round] += part.reports / max(self._sizes[part.round], 1)
        places = {round_: place for place, round_ in enumerate(self.evidence.rounds)}
        measured = [round_ for round_, share in reports.items() if share > _MEASURED]
        return {
            round_: min(measured, key=lambda each: abs(places[each] - places[round_]), default=None)
            for round_ in reports
        }

    @cached_property
    def _rates(self) -> dict[Cell, float]:
        return self.evidence.rates(self.parts)


def _own_levels(
    levels: Floats, shared: np.typing.NDArray[np.bool_], fraction: float
) -> tuple[Floats, Floats]:
    """Bound the levels of devices that are only a `fraction` of those in the shared cells.

    They may hold all of such a cell's ones, or none; but their own S never rises.
    """
    pooled = np.clip(levels, 0, 1)
    most = np.minimum(pooled / fraction, np.minimum.accumulate(np.where(shared, 1, pooled)))
    least = np.maximum.accumulate(np.where(shared, 0, pooled)[::-1])[::-1]
    least = np.maximum(1 - (1 - pooled) / fraction, least)
    return np.where(shared, least, levels), np.where(shared, most, levels)


def _shape(
    starts: Floats,
    ends: Floats,
    levels: Floats,
    chosen: np.typing.NDArray[np.bool_],
    lever: Callable[[Floats], Floats],
) -> Sum:
    """Return what the fall of S inside some bands adds to the area under lever' * S.

    A band gives only the average of S. The extremes are flat, and a cliff between its neighbours'
    levels; an even slope is a third of the way to the cliff.
    """
    fitted = np.clip(falling_fit(levels[1:-1], np.ones(len(starts))), 0, 1)
    before, after = np.r_[1, fitted][:-1], np.r_[fitted, 0][1:]
    along = (fitted - after) / np.maximum(before - after, 1e-12)
    widths = ends - starts
    rises = lever(starts + along * widths) - lever(starts) - along * (lever(ends) - lever(starts))
    cliffs = (before - after) * rises * (1 - widths**-2) * chosen
    value = float(cliffs @ (1 - 8 / 3 * along * (1 - along)))
    return Sum(value, float(np.minimum(cliffs, 0).sum()), float(np.maximum(cliffs, 0).sum()))
