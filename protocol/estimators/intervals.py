"""95% intervals for weighted sums of cells, and for functions of several such sums."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from protocol.estimators.answers import Answers, Floats

# A little over 1.96: allocations and windows are chosen from answers that are then counted, which
# costs some coverage, and 95% is to be a floor.
Z = 2.15
# Covariances and the finite cohort are estimated, so they may take off at most half the variance.
_LEAST_VARIANCE_KEPT = 0.5
# An interval's end is found on a ladder of so many doublings, and then between two of its rungs.
_RUNGS = 25
# A score interval is too sure of a count this small: one answer may be a one-in-twenty fluke.
_FEW_ANSWERS = 2


class Span(NamedTuple):
    """An estimate and its interval."""

    value: float
    low: float
    high: float

    def widened(self, slack: float) -> "Span":
        """Add a bound on an error that is not random."""
        return Span(self.value, self.low - slack, self.high + slack)

    def shifted(self, amount: float) -> "Span":
        """Add a known amount."""
        return Span(self.value + amount, self.low + amount, self.high + amount)

    def moved_to(self, value: float) -> "Span":
        """Keep the reach on each side, around another estimate."""
        return Span(value, value - (self.value - self.low), value + (self.high - self.value))

    def within(self, least: float, most: float) -> "Span":
        """Clip to what is possible."""
        return Span(*(min(max(end, least), most) for end in self))

    def through(self, rising: Callable[[float], float]) -> "Span":
        """Apply a function that never falls."""
        return Span(*map(rising, self))


def weighted_sum(
    answers: Answers, weights: Floats, signal: float, *, z: float = Z, saved: float = 0.0
) -> Span:
    """Estimate sum(weights * true shares), with a score interval.

    Each end is where the sum, moved by the likeliest change in the cells' rates, is z deviations
    from what was seen: Wilson's interval, for many cells. So a cell of zeros still counts as
    uncertain, but forty of them are not all taken to be unlucky at once. An unknown cell may be
    anything. `saved` is variance that the caller knows the binomial model to overstate.

    Tally noise is independent of the answers, so its reach adds to theirs in quadrature.
    """
    value = float(weights @ answers.means(signal))
    known = (answers.reports > 0) & (weights != 0)
    slack = float(np.abs(weights[~known]).sum()) / 2
    if not known.any():
        return Span(value, value, value).widened(slack)
    reports = np.maximum(answers.reports, 1)
    rates = np.clip(answers.ones / reports, 0, 1)
    each = np.where(known, weights / signal / reports, 0.0)  # What one report adds to the sum.
    spread = each**2 * rates * (1 - rates)
    variance = float(spread @ reports)
    # Bits of one client move together. Where a joint count is withheld, assume the worst.
    shared = 2 * each[answers.pairs[0]] * each[answers.pairs[1]] @ answers.comoments
    extra = float(shared + spread @ answers.unpaired) - saved
    for_noise = z * math.sqrt(float(each**2 @ answers.tally_noise))
    if variance > 0:
        z *= math.sqrt(max(1 + extra / variance, _LEAST_VARIANCE_KEPT))
    cells = reports[known], rates[known], each[known]
    down, up = _reach(cells[0], cells[1], -cells[2], z), _reach(*cells, z)
    if not for_noise:
        return Span(value, value - down, value + up).widened(slack)
    # Noise can carry the sum past what is possible, which must not leave an interval of no width.
    possible = float(np.clip(value, np.minimum(weights, 0).sum(), np.maximum(weights, 0).sum()))
    low = min(value, possible) - math.hypot(down, for_noise)
    high = max(value, possible) + math.hypot(up, for_noise)
    return Span(value, low, high).widened(slack)


def _reach(reports: Floats, rates: Floats, each: Floats, z: float) -> float:
    """Return how far above the observed sum the score statistic reaches z."""
    # A cell that is at its end cannot move, and however heavy, must not set the ladder's scale.
    start = np.where(each > 0, rates, 1 - rates)
    free = start < 1
    if not free.any():
        return 0.0
    reports, start, scale = reports[free], start[free], float(np.abs(each[free]).max())
    each = np.abs(each[free]) / scale
    # A continuity correction, for the heaviest cell in which the sum rests on few answers.
    against = reports * (1 - start)
    scarce = each * (against < np.minimum(_FEW_ANSWERS + 0.5, reports / 2))
    heaviest = int(np.argmax(scarce))
    forgiven = min(0.5, against[heaviest] / 2) if scarce[heaviest] else 0.0
    start[heaviest] += forgiven / reports[heaviest]
    least = z / math.sqrt(float(each**2 @ reports) / 4)
    pulls = least * np.exp2(np.arange(_RUNGS))
    for _ in range(2):
        # The likeliest rate p under a pull t solves p - rate = t p (1 - p).
        tilt = pulls[:, None] * each
        root = np.sqrt((1 - tilt) ** 2 + 4 * tilt * start)
        moved = np.where(
            tilt > 1,
            (tilt - 1 + root) / (2 * np.maximum(tilt, 1)),
            2 * start / np.maximum(1 - tilt + root, 1e-300),
        )
        rise = np.maximum(moved - start, 0) @ (each * reports)
        scores = pulls * rise
        past = int(np.clip(np.searchsorted(scores, z * z), 1, len(pulls) - 1))
        pulls = np.linspace(pulls[past - 1], pulls[past], _RUNGS)
    return scale * float(np.interp(z * z, scores, rise) + forgiven * each[heaviest])


def combine(function: Callable[..., float], parts: Sequence[Span]) -> Span:
    """Estimate a function of independent parts.

    Each part in turn is moved to the ends of its interval. The falls that this causes add in
    quadrature, and so do the rises, which keeps the skew of the parts and of the function.
    """
    centre = [part.value for part in parts]
    value = function(*centre)
    falls, rises = [], []
    for index, part in enumerate(parts):
        ends = [function(*centre[:index], end, *centre[index + 1 :]) for end in part[1:]]
        falls.append(max(value - min(ends), 0))
        rises.append(max(max(ends) - value, 0))
    return Span(value, value - math.hypot(*falls), value + math.hypot(*rises))
