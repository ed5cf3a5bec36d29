"""Which values a metric tells apart, worked out exactly from its policy.

A device rounds a number to the nearest step, half to even, and clips it to the range. So a grid
is a row of boundaries, each halfway between two steps and itself belonging to the even one.
"""

import re
from dataclasses import dataclass
from fractions import Fraction

from ledger.formats.policy import Metric

_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_HALF = Fraction(1, 2)


@dataclass(frozen=True)
class Grid:
    """The points `low + n * resolution` for n from 0 to `steps`. Boundary n follows point n."""

    low: Fraction
    resolution: Fraction
    steps: int
    stand_in: Fraction

    @staticmethod
    def of(metric: Metric) -> "Grid | None":
        """Return a metric's grid, or None if it has none that a policy file could give."""
        if metric.min is None or metric.max is None:
            return None
        low, high, resolution = map(Fraction, (metric.min, metric.max, metric.resolution))
        stand_in = metric.missing or metric.min
        if not 0 < resolution <= high - low or not _PLAIN_NUMBER.fullmatch(stand_in):
            return None
        return Grid(low, resolution, (high - low) // resolution, Fraction(stand_in))

    def place(self, number: Fraction) -> int:
        """Return the point that a device takes a number for."""
        return min(max(round((number - self.low) / self.resolution), 0), self.steps)

    def lines_up_with(self, old: "Grid") -> bool:
        """Say whether each boundary would be one of `old`'s, were the old range endless.

        A number that is exactly on it must also fall to the same side, so an even boundary must
        meet an even one, and an odd boundary an odd one.
        """
        # The boundaries are evenly spaced, so the first two speak for all.
        return all((self._among(old, n) - n) % 2 == 0 for n in range(min(self.steps, 2)))

    def coarsens(self, old: "Grid") -> bool:
        """Say whether any two numbers that look alike on `old` look alike on this grid."""
        first, last = self._among(old, 0), self._among(old, self.steps - 1)
        return self.lines_up_with(old) and first >= 0 and last < old.steps

    def keeps_stand_in(self, old: "Grid") -> bool:
        """Say whether a missing value still looks like the numbers that it did on `old`."""
        looked_like = old.low + old.place(old.stand_in) * old.resolution
        return self.place(looked_like) == self.place(self.stand_in)

    def _among(self, old: "Grid", boundary: int) -> Fraction:
        """Return where a boundary lies, counted in `old`'s boundaries."""
        number = self.low + (boundary + _HALF) * self.resolution
        return (number - old.low) / old.resolution - _HALF
