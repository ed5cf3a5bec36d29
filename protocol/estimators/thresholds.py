"""The mean as the area under S(t), the share of clients above t.

The range is cut into bands. Each client is asked about its own threshold in one band, so a band's
share of ones is unbiased for the average of S over it, whatever shape S has. Clients go to bands
in proportion to width * sqrt(S (1 - S) + noise), which minimises the variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from protocol.estimators.answers import Answers, Floats, Task, allocate, ask
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve, Tail
from protocol.estimators.intervals import Span, Z, weighted_sum
from protocol.estimators.ranging import affordable
from protocol.estimators.setting import Setting
from protocol.estimators.sketch import Sketch, falling_fit
from protocol.round_plan import Cell, Integers
from protocol.wire.questions import Above

_MOST_BANDS = 48
# Against the cohort's own mean the variance is lower by Var(x) / n. That is itself estimated, so
# only this much of it is taken off.
_FINITE_COHORT_CREDIT = 0.6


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


def measure(
    located: Sketch,
    sizes: Sequence[int],
    *,
    clip: bool,
    power: int = 1,
    guess: Curve | None = None,
    lever: Callable[[Curve], Floats] | None = None,
) -> Task[tuple[Mean, Bands | None]]:
    """Find the mean in one round for each size. A band that is asked again pools its answers.

    `lever` says how much each threshold matters, if the answers are to serve another statistic.
    """
    setting, target = located.setting, located.target
    budget = sum(sizes) * setting.bits
    only_centring = power > 1 and lever is None
    horizon = setting.cohort * setting.bits if only_centring else budget
    # A band that looks empty still needs enough clients to show that it is, and more of them if
    # it cannot be clipped away.
    doubt = (2.5 if clip else 16) / budget
    bands: Bands | None = None
    sketch = located
    for turn, size in enumerate(sizes, 1):
        curve = guess if guess is not None and not len(sketch) else Curve.fit(sketch)
        low, high = target.low, target.high
        if clip:
            low, high = curve.clip_points(setting.noise, horizon, power, final=turn == len(sizes))
        if bands is not None and setting.is_noisy:
            # After a leap outwards, too few clients would be left where they could expose a false
            # alarm. The last round has no successor to expose one at all.
            growth = (bands.high - bands.low) // (8 if turn == len(sizes) else 3)
            low, high = max(low, bands.low - growth), min(high, bands.high + growth)
            low, high = (low, high) if low < high else (bands.low, bands.high)
        cost = curve.cost(setting.noise + doubt) * (lever(curve) if lever else 1)
        planned, counts = _plan(setting, curve, cost, (low, high), size, bands, bool(lever))
        cells = [
            Cell(Above(target.expression, int(start)), int(width))
            for start, width in zip(planned.edges, np.diff(planned.edges), strict=False)
        ]
        answers = yield from ask(size, cells, counts)
        if not answers.reports.any():
            continue
        if bands is not None:
            left_out = (bands.edges[1:] <= planned.edges[0]) | (
                bands.edges[:-1] >= planned.edges[-1]
            )
            located = bands.into(located, left_out)
        bands = Bands(planned.edges, planned.answers + answers, planned.low, planned.high)
        sketch = bands.into(located)
    if bands is None:
        return Mean.unknown(target), None

    curve = Curve.fit(sketch)
    first, last = 0, len(bands.edges) - 1
    if clip:
        first, last = _final_window(setting, bands, curve, horizon, power, only_centring)
    window = sketch.window(int(bands.edges[first]), int(bands.edges[last]))
    gaps = not bands.answers.reports[first:last].all()
    span = _area(setting, bands, first, last)
    return Mean(span, window, gaps=gaps, curve=curve, sketch=sketch), bands


def _plan(
    setting: Setting,
    curve: Curve,
    cost: Floats,
    window: tuple[int, int],
    size: int,
    old: Bands | None,
    fine: bool,
) -> tuple[Bands, Integers]:
    """Cut bands, keeping old ones unless they have proved too coarse, and share out clients."""
    (low, high), most = window, affordable(setting, size, 10**9)
    by_mass = 0.05 + 0.95 * curve.vagueness
    density = (1 - by_mass) * curve.inside(cost, low, high)
    density += by_mass * curve.inside(curve.mass, low, high)
    count = int(np.clip(most * (0.8 if fine else 0.5 + 0.4 * curve.vagueness), 1, _MOST_BANDS))
    cuts = np.rint(curve.split(density, np.arange(1, count) / count))
    edges = np.r_[low, np.clip(cuts, low, high), high]
    for side, tail, end in (-1, curve.lower, low), (1, curve.upper, high):
        posts, share = _lookouts(setting, curve, side, tail, end, most, high - low)
        edges = np.r_[edges, posts]
        for band in zip([end, *posts], posts, strict=False):
            density += share / len(posts) * curve.inside(np.diff(curve.edges), *sorted(band))
    edges = np.unique(edges)
    held = Answers.none(len(edges) - 1)
    if old is not None:
        too_much = 2 / count if fine else max(3 / count, 1.4 / len(old.edges))
        coarse = curve.between(density, old.edges) > too_much * density.sum()
        edges, held = _merged(edges, old, coarse)

    total = size * setting.bits
    wanted = curve.between(density, edges) / density.sum()
    wanted = np.maximum(wanted * (total + held.reports.sum()) - held.reports, 0)
    wanted *= total / max(wanted.sum(), 1e-9)
    # A band that already has enough reports sits the round out, rather than be asked too thinly.
    active = (held.reports == 0) | (wanted >= min(setting.cell_room / 2, wanted.max()))
    counts = np.zeros(len(wanted), dtype=np.int64)
    least = min(setting.cell_room, total // int(active.sum()))
    counts[active] = allocate(setting, size, wanted[active], least)
    return Bands(edges, held, low, high), counts


def _lookouts(
    setting: Setting, curve: Curve, side: int, tail: Tail, end: int, most: int, core: int
) -> tuple[list[float], float]:
    """Return the outer edges of bands past one end of the window, and their share of clients."""
    target = curve.target
    limit = abs((target.high if side > 0 else target.low) - curve.centre)
    start = max(abs(end - curve.centre), 1.0)
    # If all found so far sit at one value, or the tail is not falling, anything may lie beyond.
    open_ended = core <= 16 or tail.slope < 1.2
    reach = limit if open_ended else max(8 * start, 2 * abs(curve.centre - target.origin))
    reach = min(reach, limit)
    share = (0.4 if open_ended else 0.04) / (1 + 50 * setting.noise)
    count = int(
        min(
            8 if open_ended else 3,
            share * most / 1.5 + 0.6 * (not setting.is_noisy),
            np.ceil(np.log2(max(reach / start, 1))),
        )
    )
    if count < 1:
        return [], 0.0
    posts = np.rint(curve.centre + side * np.geomspace(start, reach, count + 1)[1:])
    posts = np.unique(np.clip(posts, target.low, target.high))[::side]
    return posts[side * (posts - end) > 0].tolist(), share


def _merged(
    fresh: Floats, old: Bands, coarse: np.typing.NDArray[np.bool_]
) -> tuple[Floats, Answers]:
    starts, ends = old.edges[:-1], old.edges[1:]
    overlap = np.minimum(ends, fresh[-1]) - np.maximum(starts, fresh[0])
    kept = (
        (old.answers.reports > 0) & (2 * overlap > ends - starts) & ~(coarse & (ends - starts > 1))
    )
    holder = np.clip(np.searchsorted(old.edges, fresh, "right") - 1, 0, len(starts) - 1)
    free = ~(kept[holder] & (fresh > starts[holder]) & (fresh < ends[holder]))
    edges = np.unique(np.r_[starts[kept], ends[kept], fresh[free]])
    places = np.where(kept, np.searchsorted(edges, starts), -1)
    return edges, old.answers.moved(places, len(edges) - 1)


def _final_window(
    setting: Setting, bands: Bands, curve: Curve, horizon: int, power: int, only_centring: bool
) -> tuple[int, int]:
    """Return the first and last edge to count between.

    That is the planned window, widened to wherever clients were found, or narrowed if it has
    turned out far too wide. If a later phase does the real measuring, thinly asked bands do
    little harm, and the window grows to wherever clients are likely.
    """
    edges, centre, target = bands.edges, curve.centre, curve.target
    low, high = curve.clip_points(setting.noise, horizon, power)
    tolerance = 3 ** (1 / power**2)
    if centre - bands.low < tolerance * (centre - low):
        low = min(low, bands.low) if only_centring else bands.low
    if bands.high - centre < tolerance * (high - centre):
        high = max(high, bands.high) if only_centring else bands.high
    middles = (edges[:-1] + edges[1:] - 1) / 2
    # Without noise an empty band adds no error, so one that is partly wanted is taken whole.
    grace = np.diff(edges) * 0.35 / (1 + 100 * setting.noise)
    wanted = (middles >= np.minimum(low - grace, centre - curve.lower.seen)) & (
        middles <= np.maximum(high + grace, centre + curve.upper.seen)
    )
    if setting.is_noisy:
        # Bands outside the plan were thinly asked, and one false alarm there would swamp the rest.
        wanted &= (middles >= bands.low) & (middles <= bands.high)
    wanted[np.clip(np.searchsorted(edges, centre, "right") - 1, 0, len(middles) - 1)] = True
    first, last = int(np.argmax(wanted)), len(wanted) - int(np.argmax(wanted[::-1]))

    if power > 1:
        return first, last

    # Clip at the policy's own bound, where the answers reach it and it costs next to nothing.
    def width(first: int, last: int) -> float:
        span = _area(setting, bands, first, last)
        return span.high - span.low

    if last < len(middles) and edges[-1] == target.high:
        last = len(middles) if width(first, len(middles)) <= 1.05 * width(first, last) else last
    if first > 0 and edges[0] == target.low:
        first = 0 if width(0, last) <= 1.05 * width(first, last) else first
    return first, last


def _area(setting: Setting, bands: Bands, first: int, last: int) -> Span:
    """Add up the bands between two edges. An unknown band lies between its known neighbours."""
    edges, answers = bands.edges, bands.answers
    widths = np.diff(edges)
    widths[:first] = widths[last:] = 0
    known = np.flatnonzero(answers.reports > 0)
    levels = answers.means(setting.signal)[known]
    levels = np.clip(falling_fit(levels, answers.reports[known]), 0, 1)
    area = widths[known] @ levels
    squares = (widths * (edges[:-1] + edges[1:] - 2 * edges[first]))[known] @ levels
    gaps = bool(widths[answers.reports == 0].any())
    saved = 0.0 if gaps else _FINITE_COHORT_CREDIT * max(squares - area**2, 0) / setting.cohort

    # Under noise the window's ends fall where the noise happened to lean, which costs coverage.
    z = Z * (1.05 if setting.is_noisy else 1)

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
