"""Weighted sums of cells' true shares, with bounds for what the cells leave open."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from protocol.estimators.answers import Floats
from protocol.estimators.intervals import Span, weighted_sum
from protocol.round_plan import Integers
from protocol.strata.evidence import Evidence


class Sum(NamedTuple):
    """A quantity estimated as `value`. With S the true shares of the cells, it lies between
    low + lower @ S and high + upper @ S. The two are the same unless something went unasked."""

    value: float
    low: float
    high: float
    numbers: Integers = np.zeros(0, dtype=np.int64)
    lower: Floats = np.zeros(0)
    upper: Floats = np.zeros(0)

    @classmethod
    def exactly(cls, value: float) -> "Sum":
        """Return a known amount."""
        return cls(value, value, value)

    @classmethod
    def total(cls, terms: Iterable[tuple[float, "Sum"]]) -> "Sum":
        """Add up sums, each times its weight."""
        scaled = [term.times(weight) for weight, term in terms] or [cls.exactly(0.0)]
        values, lows, highs, *cells = zip(*scaled, strict=True)
        return cls(sum(values), sum(lows), sum(highs), *map(np.concatenate, cells))

    def times(self, factor: float) -> "Sum":
        """Scale by a known amount."""
        ends = (self.low * factor, self.lower * factor), (self.high * factor, self.upper * factor)
        (low, lower), (high, upper) = ends if factor >= 0 else ends[::-1]
        return Sum(self.value * factor, low, high, self.numbers, lower, upper)

    def plus(self, amount: float) -> "Sum":
        """Add a known amount."""
        return self._replace(value=self.value + amount).widened(-amount, amount)

    def widened(self, down: float, up: float) -> "Sum":
        """Add bounds on an error that is not random."""
        return self._replace(low=self.low - down, high=self.high + up)

    def either_way(self) -> "Sum":
        """Return an unknown quantity that is no larger than this one, whatever its sign."""
        return Sum(0.0, -self.high, self.high, self.numbers, -self.upper, self.upper)

    def span(self, evidence: Evidence) -> Span:
        """Return the estimate with its 95% interval."""
        numbers, places = np.unique(self.numbers, return_inverse=True)
        answers, signal = evidence.subset(numbers), evidence.setting.signal
        lower, upper = (
            np.bincount(places, each, len(numbers)).astype(np.float64)
            for each in (self.lower, self.upper)
        )
        least = weighted_sum(answers, lower, signal)
        most = least if np.array_equal(lower, upper) else weighted_sum(answers, upper, signal)
        low, high = self.low + least.low, self.high + most.high
        return Span(self.value, min(low, self.value), max(high, self.value))
