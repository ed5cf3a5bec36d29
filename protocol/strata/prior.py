"""What one period of a schedule leaves for the next: a window and three quantiles a metric.

A released mean shows as much. It is kept for good, so it holds no count.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from protocol.estimators import Setting
from protocol.estimators.curve import Curve
from protocol.estimators.targets import Target
from protocol.strata.needs import targets_of

SHARES = (0.1, 0.5, 0.9)

_STEPS = 64  # Every figure is rounded to about this many steps of the window.
_FAR = 3  # Values have moved far if their spread has changed by this factor.
_EDGE_ODDS = 7.0  # The log odds of a value's lying beyond an end of the window.
_SAME_WINDOW = 0.25  # A window stays unless an end moves by this share, so histograms keep bins.


class Summary(msgspec.Struct, frozen=True, array_like=True):
    """Where one metric's readings lay."""

    low: int
    quantiles: tuple[int, int, int]
    high: int

    @classmethod
    def coarse(
        cls,
        target: Target,
        window: tuple[int, int],
        quantiles: Sequence[float],
        old: "Summary | None",
    ) -> "Summary":
        """Round a period's findings, keeping the old window if it still suits."""
        low, high = window
        step = 2 ** max(((high - low) // _STEPS).bit_length() - 1, 0)
        low, high = max(low // step * step, target.low), min(-(-high // step) * step, target.high)
        if old and max(abs(low - old.low), abs(high - old.high)) <= _SAME_WINDOW * (high - low):
            low, high = old.low, old.high
        lower, median, upper = (min(max(round(q / step) * step, low), high) for q in quantiles)
        return cls(low, (lower, median, upper), high)

    def curve(self, target: Target) -> Curve:
        """Return a curve through the quantiles, with tails that fade at the window's ends."""
        odds = np.linspace(-_EDGE_ODDS, _EDGE_ODDS, 141)
        knots = [-_EDGE_ODDS, *(math.log(q / (1 - q)) for q in SHARES), _EDGE_ODDS]
        values = np.interp(odds, knots, [self.low, *self.quantiles, self.high])
        inside = replace(target, low=self.low, high=self.high, origin=self.quantiles[1])
        return Curve.of_sample(inside, values, 1 / np.cosh(odds / 2) ** 2)

    def is_far_from(self, old: "Summary") -> bool:
        """Has the spread changed severalfold, or has the middle left the old bulk?"""
        if not old.low <= self.quantiles[1] <= old.high:
            return True
        unit = max(self.high - self.low, old.high - old.low) / _STEPS + 1
        spreads = [each.quantiles[2] - each.quantiles[0] + unit for each in (self, old)]
        shift = abs(self.quantiles[1] - old.quantiles[1])
        return max(spreads) > _FAR * min(spreads) or shift > max(spreads)


class _Stored(msgspec.Struct, frozen=True, tag="prior1"):
    grids: list[str]
    summaries: list[Summary]


def write_prior(setting: Setting, summaries: Sequence[Summary]) -> bytes:
    """Return the stored form."""
    return msgspec.json.encode(_Stored(_grids(setting), list(summaries)))


def read_prior(setting: Setting, prior: bytes | None) -> list[Summary | None]:
    """Return each metric's summary. One that is damaged, or is for another grid, says nothing."""
    targets = targets_of(setting)
    try:
        stored = msgspec.json.decode(prior or b"", type=_Stored)
    except msgspec.DecodeError:
        return [None] * len(targets)
    if stored.grids != _grids(setting) or len(stored.summaries) != len(targets):
        return [None] * len(targets)
    return [
        summary if target.low <= summary.low < summary.high <= target.high else None
        for target, summary in zip(targets, stored.summaries, strict=True)
    ]


def _grids(setting: Setting) -> list[str]:
    return [
        f"{type(target.expression).__name__} {domain.low} {domain.resolution} {domain.steps}"
        for target, domain in zip(targets_of(setting), setting.domains, strict=False)
    ]
