"""Bands of thresholds: asking about them, keeping their answers, and adding up their area.

Each client is asked about its own threshold in one band, so a band's share of ones is unbiased for
the average over it of S(t), the share of clients above t, whatever shape S has.
"""

import math
from dataclasses import dataclass

import numpy as np

from protocol.estimators.answers import Answers, Floats, Task, allocate, ask
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span, Z, weighted_sum
from protocol.estimators.setting import Setting
from protocol.estimators.sketch import Sketch, falling_fit
from protocol.estimators.targets import Target
from protocol.round_plan import Cell, Integers
from protocol.wire.questions import Above

_LEAST_BY_MASS = 0.05  # This share of clients is always asked where the values are thickest.
# An old band is crowded if it is due the clients of so many new bands, and of so many old ones.
_CROWDED_NEW, _CROWDED_OLD = 3, 1.4
# Against the cohort's own mean the variance is lower by Var(x) / n. That is itself estimated, so
# only this much of it is taken off.
_FINITE_COHORT_CREDIT = 0.6
# Under noise a window's ends fall where the noise happened to lean, which costs coverage.
_NOISY_WIDENING = 1.05
_SPACING_BY_MASS = 0.33  # Under tally noise, how far bands' edges follow the values.
_HARMLESS_WIDENING = 1.05  # An interval may grow by this factor to reach the policy's own bound.


@dataclass(frozen=True, repr=False)
class Bands:
    """Adjacent bands and their answers. Those outside low..high only look out for stragglers."""

    edges: Floats
    answers: Answers
    low: int
    high: int

    def into(self, sketch: Sketch, which: np.typing.NDArray[np.bool_] | bool = True) -> Sketch:
        """Add these bands, or some of them, to a sketch."""
        count = len(self.edges) - 1
        chosen = self.answers.moved(np.where(which, np.arange(count), -1), count)
        return sketch.including(self.edges[:-1], self.edges[1:] - 1, chosen)


def share_by_mass(curve: Curve) -> float:
    """Return the share of clients to ask where the values lie, to sharpen a vague curve."""
    return _LEAST_BY_MASS + (1 - _LEAST_BY_MASS) * curve.vagueness


def crowded_share(count: int, old: Bands) -> float:
    """Return the share of clients that is too much for one old band, if `count` are cut anew."""
    return max(_CROWDED_NEW / count, _CROWDED_OLD / len(old.edges))


def ask_bands(target: Target, bands: Bands, size: int, counts: Integers) -> Task[Answers]:
    """Ask `size` clients, each about a threshold of its own in one of the bands."""
    cells = [
        Cell(Above(target.expression, int(start)), int(width))
        for start, width in zip(bands.edges, np.diff(bands.edges), strict=False)
    ]
    return ask(size, cells, counts)


def share_out(setting: Setting, size: int, wanted: Floats, held: Answers) -> Integers:
    """Share a round's bits among bands, to bring each one's total up to its `wanted` share."""
    total = size * setting.bits
    wanted = np.maximum(wanted * (total + held.reports.sum()) - held.reports, 0)
    wanted *= total / max(wanted.sum(), 1e-9)
    # A band that already has enough reports sits the round out, rather than be asked too thinly.
    active = (held.reports == 0) | (wanted >= min(setting.cell_room / 2, wanted.max()))
    counts = np.zeros(len(wanted), dtype=np.int64)
    least = min(setting.cell_room, total // int(active.sum()))
    counts[active] = allocate(setting, size, wanted[active], least)
    return counts


def spacing(setting: Setting, curve: Curve, density: Floats) -> Floats:
    """Return amounts of which each band should have an equal part, given the density of clients.

    Tally noise costs most where clients are asked thinly, and a wide band costs most where S falls
    fast. So under it bands follow the values too, and an empty stretch is cut into few.
    """
    if not setting.tally_variance:
        return density
    return np.asarray(density ** (1 - _SPACING_BY_MASS) * curve.mass**_SPACING_BY_MASS)


def merged(
    fresh: Floats, old: Bands, coarse: np.typing.NDArray[np.bool_]
) -> tuple[Floats, Answers]:
    """Return edges that keep the old bands worth keeping, with `fresh` edges elsewhere.

    A band is kept, with its answers, if it is mostly inside the fresh edges and not `coarse`.
    """
    starts, ends = old.edges[:-1], old.edges[1:]
    overlap = np.minimum(ends, fresh[-1]) - np.maximum(starts, fresh[0])
    mostly_inside, divisible = 2 * overlap > ends - starts, ends - starts > 1
    kept = (old.answers.reports > 0) & mostly_inside & ~(coarse & divisible)
    holder = np.clip(np.searchsorted(old.edges, fresh, "right") - 1, 0, len(starts) - 1)
    free = ~(kept[holder] & (fresh > starts[holder]) & (fresh < ends[holder]))
    edges = np.unique(np.r_[starts[kept], ends[kept], fresh[free]])
    places = np.where(kept, np.searchsorted(edges, starts), -1)
    return edges, old.answers.moved(places, len(edges) - 1)


def to_policy_bounds(
    setting: Setting, target: Target, bands: Bands, first: int, last: int
) -> tuple[int, int]:
    """Clip at the policy's own bound, where the answers reach it and it costs next to nothing."""
    edges, count = bands.edges, len(bands.edges) - 1

    def width(first: int, last: int) -> float:
        span = area(setting, bands, first, last)
        return span.high - span.low

    reaches_top = last < count and edges[-1] == target.high
    if reaches_top and width(first, count) <= _HARMLESS_WIDENING * width(first, last):
        last = count
    reaches_bottom = first > 0 and edges[0] == target.low
    if reaches_bottom and width(0, last) <= _HARMLESS_WIDENING * width(first, last):
        first = 0
    return first, last


def without_faint_ends(
    setting: Setting, bands: Bands, curve: Curve, window: tuple[int, int], span: Span
) -> Span:
    """Shrink what each end adds to an estimate, past where clients are surely present.

    Such a stretch is often empty, and adds only tally noise. An area well over that noise is kept
    nearly whole (Breiman's garrote). The interval is that of the whole sum, so it rests on no guess.
    """
    answers, widths = bands.answers, np.diff(bands.edges)
    offsets = (bands.edges[:-1] + bands.edges[1:] - 1) / 2 - curve.centre
    places, levels = np.arange(len(widths)), answers.means(setting.signal)
    counted = (places >= window[0]) & (places < window[1]) & (answers.reports > 0)
    value = span.value
    for side, tail, shares in (-1, curve.lower, 1 - levels), (1, curve.upper, levels):
        faint = counted & (side * offsets > tail.seen)
        found = float(widths[faint] @ shares[faint])
        each = widths[faint] / answers.reports[faint] / setting.signal
        variance = float(each**2 @ answers.tally_noise[faint])
        kept = found - variance / found if found > math.sqrt(variance) else 0.0
        value += side * (kept - found)
    return Span(value, min(span.low, value), max(span.high, value))


def area(setting: Setting, bands: Bands, first: int, last: int) -> Span:
    """Add up the bands between two edges. An unknown band lies between its known neighbours."""
    edges, answers = bands.edges, bands.answers
    widths = np.diff(edges)
    widths[:first] = widths[last:] = 0
    known = np.flatnonzero(answers.reports > 0)
    levels = answers.means(setting.signal)[known]
    levels = np.clip(falling_fit(levels, answers.reports[known]), 0, 1)
    mean = widths[known] @ levels
    squares = (widths * (edges[:-1] + edges[1:] - 2 * edges[first]))[known] @ levels
    gaps = bool(widths[answers.reports == 0].any())
    saved = 0.0 if gaps else _FINITE_COHORT_CREDIT * max(squares - mean**2, 0) / setting.cohort
    z = Z * (_NOISY_WIDENING if setting.is_noisy else 1)

    def bound(neighbours: Integers) -> Span:
        # Before the first known band S is at most 1, and after the last at least 0.
        moved = np.bincount(neighbours + 1, widths, len(known) + 2)
        weights = np.zeros(len(widths))
        weights[known] = moved[1:-1]
        span = weighted_sum(answers, weights, setting.signal, z=z, saved=saved)
        return span.shifted(float(edges[first] + moved[0]))

    places = np.arange(len(widths))
    least = bound(np.searchsorted(known, places))
    most = bound(np.searchsorted(known, places, "right") - 1) if gaps else least
    value = (least.value + most.value) / 2
    return Span(value, min(least.low, most.low), max(least.high, most.high))
