"""How far out to measure under noise: the evidence for a tail, weighed against what it costs.

Under noise an empty stretch of the range adds as much variance as a full one, so a window must be
tight. But a twentieth of the clients, far beyond the rest, can hold most of a total. So this is
treated as a decision under uncertainty. The answers weight many candidate laws by Bayes' rule, and
the loss is the squared error relative to a law's own mean distance from the median. Missing a
minority then costs at most 1, while counting an empty stretch can cost far more. Looking for a
minority costs only the clients who look, so it takes much less evidence than counting one.

`Tails.fit(sketch)` does the weighing. `density` and `watch` then say where to ask, `window` says
which bands to count, and `adjusted` turns their sum into a result.
"""

import math
from dataclasses import dataclass

import numpy as np

from protocol.estimators.answers import Floats
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span
from protocol.estimators.laws import Laws
from protocol.estimators.sketch import Sketch

# How many times as much as variance a squared bias counts. It counts for more once the answers
# are in, since `adjusted` takes most of the variance out of a thinly asked band.
_BIAS_WEIGHT_IN_PLANS = 1.3
_BIAS_WEIGHT_IN_RESULTS = 4.0
# A law draws clients by its belief times this power of the error that it stands to suffer.
_STAKE_POWER = 0.8

# An answer helps to watch for a minority if the share expected at its threshold is under this many
# deviations of the watch's own noise, or if it is this many times as far out as the window's end.
_CLEAR_DEVIATIONS = 1.5
_CLEAR_DISTANCE = 1.5
# A side gets a full watch if the range goes on for this many times its window. With less room, a
# minority could do less harm.
_ROOM_TO_HIDE = 6

_LAW_ERROR = 0.15  # How far off the laws may be about the area in one octave, as a part of it.
# An estimate counts the likely tail up to this many times the distance of its cap.
_EXTRAPOLATED_REACH = 2
# An interval allows for the tail up to this many times that distance, and this quantile of belief.
ALLOWED_REACH = 8
ALLOWED_QUANTILE = 0.8


@dataclass(frozen=True, repr=False)
class Tails:
    """What the answers so far say of both sides of the median."""

    sketch: Sketch
    curve: Curve
    centre: float
    lower: Laws
    upper: Laws

    @classmethod
    def fit(cls, sketch: Sketch) -> "Tails":
        """Weigh the laws by a sketch that has some answers, from a query with noise."""
        curve, target = Curve.fit(sketch), sketch.target
        centre = float(min(max(math.ceil(curve.centre), target.low), target.high))
        return cls(sketch, curve, centre, Laws.fit(sketch, centre, -1), Laws.fit(sketch, centre, 1))

    def likely_caps(self, answers: int) -> tuple[int, int]:
        """Return the step of each side's ladder at which a mean from so many answers should stop."""
        below, above = self._costs(self.lower), self._costs(self.upper)
        low = _median(_best_caps(self.lower, below, answers, self.lower.belief))
        high = _median(_best_caps(self.upper, above + below[low], answers, self.upper.belief))
        return low, high

    def density(self, answers: int, hedge: float) -> Floats:
        """Return the share of clients to ask in each interval of `curve`.

        Each law has a window that would be best for a mean from so many `answers`. It is given
        clients for that window by the belief in it, and by the error that it would suffer from the
        likely window. So a hint of a minority draws the clients that will confirm or refute it.
        Only the middle part `hedge` of that weight is served.
        """
        below, above = self._costs(self.lower), self._costs(self.upper)
        low, high = self.likely_caps(answers)
        variance = max(below[low] + above[high], 1) ** 2 / answers

        def caps(laws: Laws, other: Laws, likely: int, costs: Floats) -> Floats:
            errors = np.sqrt(variance + laws.beyond(laws.distances[likely]) ** 2)
            stakes = laws.belief * (errors / _scales(laws, other)) ** _STAKE_POWER
            return _middle(_best_caps(laws, costs, answers, stakes), hedge)

        low_caps = caps(self.lower, self.upper, low, below + above[high])
        high_caps = caps(self.upper, self.lower, high, above + below[low])
        # Within each pair of caps, clients are spread in proportion to cost.
        per_cost = np.outer(low_caps, high_caps) / np.maximum(below[:, None] + above, 1e-9)
        density = 1e-12 * self.curve.mass
        for laws, costs, rates in (
            (self.lower, below, per_cost.sum(axis=1)),
            (self.upper, above, per_cost.sum(axis=0)),
        ):
            reaching = rates[::-1].cumsum()[::-1][1:]
            density += laws.totalled(reaching * np.diff(costs), self.curve.edges - self.centre)
        return np.asarray(density / density.sum())

    def watch(self, answers: int, wanted: float, planned: Floats) -> Floats:
        """Return how many more answers each interval of `curve` needs, to rule out a minority.

        They go just past the window, where every minority shows, however far out it lies. Answers
        in hand, and those `planned` for each interval, count towards the number `wanted` if they
        are clear of the body. So a long tail, which is measured far out anyway, needs few more.
        """
        offsets = self.curve.edges - self.centre
        faint = _CLEAR_DEVIATIONS * math.sqrt(self.sketch.setting.noise / wanted)
        needed = np.zeros(len(planned))
        for laws, cap in zip((self.lower, self.upper), self.likely_caps(answers), strict=True):
            edge, limit = max(laws.distances[cap], 1), laws.distances[-1]
            faded = laws.distances[np.searchsorted(-laws.expected, -faint)]
            clear = min(faded, _CLEAR_DISTANCE * edge)
            held = self.sketch.reports[laws.sign * (self.sketch.middles - self.centre) >= clear]
            coming = planned[laws.sign * (offsets[:-1] + offsets[1:]) / 2 >= clear]
            room = min((limit - edge) / (_ROOM_TO_HIDE * edge), 1)
            short = wanted * room**2 - held.sum() - coming.sum()
            if short > 0:
                # Each octave past the window gets half as many as the one before.
                looks = -np.diff(1 / np.maximum(laws.distances, edge))
                needed += short * laws.totalled(looks / looks.sum(), offsets)
        return needed

    def variances(self, edges: Floats, reports: Floats, tally_noise: Floats) -> Floats:
        """Return the variance of each band's area. One with no reports counts as having few."""
        setting, curve, widths = self.sketch.setting, self.curve, np.diff(edges)
        levels = np.clip(curve.between(curve.levels * np.diff(curve.edges), edges) / widths, 0, 1)
        each = setting.noises(reports, tally_noise) + levels * (1 - levels)
        return np.asarray(widths**2 * each / np.maximum(reports, setting.min_cell))

    def window(self, edges: Floats, reports: Floats, tally_noise: Floats) -> tuple[int, int]:
        """Return the first and last edge to count between: those of the least expected loss."""
        variances = self.variances(edges, reports, tally_noise)
        middle = int(np.clip(np.searchsorted(edges, self.centre, "right") - 1, 0, len(edges) - 2))
        below = _bands_to_count(
            self.lower, self.upper, self.centre - edges[middle::-1], variances[:middle][::-1]
        )
        above = _bands_to_count(
            self.upper, self.lower, edges[middle + 1 :] - self.centre, variances[middle + 1 :]
        )
        return middle - below, middle + 1 + above

    def adjusted(
        self, span: Span, edges: Floats, levels: Floats, reports: Floats, tally_noise: Floats
    ) -> Span:
        """Turn the sum of a window's bands into a result. The interval only ever grows.

        The estimate leans on the laws where answers are few, and takes in the tail just past the
        window. The interval allows for more of that tail, so as to hold the unclipped mean too.
        """
        value = span.value
        if reports.all():
            value = edges[0] + self._blended_area(edges, levels, reports, tally_noise)
        reaches = []
        for laws, end, own in (
            (self.lower, edges[0], span.value - span.low),
            (self.upper, edges[-1], span.high - span.value),
        ):
            cap = max(laws.sign * (end - self.centre), 0)
            tail = laws.beyond(cap)
            near = tail - laws.beyond(_EXTRAPOLATED_REACH * cap)
            value += laws.sign * laws.quantiles(near, [0.5])[0]
            allowed = tail - laws.beyond(ALLOWED_REACH * cap)
            likely, large = laws.quantiles(allowed, [0.5, ALLOWED_QUANTILE])
            reaches.append(likely + math.hypot(own, large - likely))
        low, high = span.value - reaches[0], span.value + reaches[1]
        return Span(float(value), float(min(low, value)), float(max(high, value)))

    def _blended_area(
        self, edges: Floats, levels: Floats, reports: Floats, tally_noise: Floats
    ) -> float:
        """Average, by their precision, what the bands and the laws say of each octave's area."""
        offsets, measured = edges - self.centre, np.diff(edges) * levels
        below, above = (
            laws.totalled(laws.expected * np.diff(laws.distances), offsets)
            for laws in (self.lower, self.upper)
        )
        expected = np.diff(np.minimum(offsets, 0)) - below + above
        middles = (offsets[:-1] + offsets[1:]) / 2
        octaves = np.sign(middles) * np.floor(np.log2(1 + np.abs(middles)))
        groups = np.unique(octaves, return_inverse=True)[1]
        gaps = np.bincount(groups, expected - measured)
        variances = np.bincount(groups, self.variances(edges, reports, tally_noise))
        law_variances = (_LAW_ERROR * np.bincount(groups, below + above)) ** 2
        return float(measured.sum() + gaps @ (variances / (variances + law_variances)))

    def _costs(self, laws: Laws) -> Floats:
        """Return the deviation that one answer has, if a window reaches each step of a ladder."""
        cost = self.curve.cost(self.sketch.setting.noise)
        steps = self.curve.between(cost, self.centre + laws.sign * laws.distances)
        return np.asarray(np.abs(np.r_[0, steps.cumsum()]))


def _scales(laws: Laws, other: Laws) -> Floats:
    """Return each law's mean distance from the median, or one step if that is more."""
    return np.asarray(np.maximum(laws.beyond(0) + other.spread, 1))


def _best_caps(laws: Laws, costs: Floats, answers: int, weights: Floats) -> Floats:
    """Return, for each step, the share of the weight whose laws do best to stop there."""
    body, minority = (
        np.argmin(costs**2 / answers + _BIAS_WEIGHT_IN_PLANS * areas**2, axis=1)
        for areas in laws.areas
    )
    caps = np.maximum(body[:, None], minority)
    return np.bincount(caps.ravel(), weights.ravel(), len(costs)) / float(weights.sum())


def _bands_to_count(laws: Laws, other: Laws, caps: Floats, variances: Floats) -> int:
    """Return how many bands to count on one side. `caps` has the distance that each number reaches."""
    weights = laws.belief / _scales(laws, other) ** 2
    bodies, minorities = laws.areas_at(caps)
    squared_bias = weights.sum(axis=1) @ bodies**2 + weights.sum(axis=0) @ minorities**2
    squared_bias += 2 * (bodies * (weights @ minorities)).sum(axis=0)
    variance = weights.sum() * np.r_[0, variances.cumsum()]
    return int(np.argmin(variance + _BIAS_WEIGHT_IN_RESULTS * squared_bias))


def _median(weights: Floats) -> int:
    return int(np.searchsorted(weights.cumsum(), 0.5))


def _middle(weights: Floats, part: float) -> Floats:
    """Keep the middle `part` of weights that add up to 1, and scale it to add up to 1 again."""
    start = (1 - part) / 2
    return np.asarray(np.diff(np.clip(weights.cumsum(), start, 1 - start), prepend=start) / part)
