"""Variance to kurtosis, covariance and correlation, from strata that each had their own centre.

A round asks about powers of the distance from the best centre known when it was planned. Moving to
a common centre is a binomial expansion, which is linear: each stratum stays unbiased.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from protocol.estimators.intervals import Span, combine
from protocol.estimators.moments import correlation, covariance, powers_needed
from protocol.estimators.shapes import central, standardised
from protocol.estimators.targets import Target
from protocol.strata.evidence import Part
from protocol.strata.group import Group
from protocol.strata.needs import highest_power
from protocol.strata.sums import Sum
from protocol.wire.questions import Product

Powers = tuple[int, ...]

_RATIOS = ("skewness", "kurtosis", "correlation")
_NUDGE = 1e-4  # Of an interval's width, to find a slope.


def moment(group: Group) -> Span:
    """Return the statistic on the metrics' grids."""
    setting, evidence, scopes = group.setting, group.evidence, group.scopes
    firsts = [group.mean(scope, scope.target) for scope in scopes]
    centres = [
        min(max(first.value, scope.low), scope.high)
        for first, scope in zip(firsts, scopes, strict=True)
    ]
    sums = [first.plus(-centre) for first, centre in zip(firsts, centres, strict=True)]
    for powers in powers_needed(setting):
        measured = group.average(partial(_about, group, centres, powers))
        unplaced = group.average(partial(_unplaced, group, centres, powers))
        sums.append(Sum.total([(1, measured), (1, unplaced)]))

    stat = setting.query.stat
    function: Callable[..., float] = partial(
        standardised if stat in _RATIOS else central, highest_power(setting)
    )
    if len(scopes) == 2:
        function = correlation if stat == "correlation" else covariance
    spans = [each.span(evidence) for each in sums]
    if stat in _RATIOS and any(span.low <= 0 for span in _squares(group, spans)):
        return Span(function(*(span.value for span in spans)), -math.inf, math.inf)
    # The sums share cells, which a linear form follows; `combine` follows the function's curve.
    curved = combine(function, spans)
    slopes = _slopes(function, spans)
    linear = Sum.total(zip(slopes, sums, strict=True)).span(evidence).moved_to(curved.value)
    return Span(curved.value, min(curved.low, linear.low), max(curved.high, linear.high)).widened(
        _centring_bias(group, spans)
    )


def _squares(group: Group, spans: list[Span]) -> list[Span]:
    """Pick the mean squared distances, which are a ratio's divisors."""
    return spans[-2:] if len(group.scopes) == 2 else spans[1:2]


def _centring_bias(group: Group, spans: list[Span]) -> float:
    """Centring on an estimate of the mean takes off that estimate's squared error."""
    if group.setting.query.stat in _RATIOS or highest_power(group.setting) != 2:
        return 0.0
    first, last = spans[0], spans[len(group.scopes) - 1]
    return (first.high - first.low) * (last.high - last.low) / 16


def _slopes(function: Callable[..., float], spans: list[Span]) -> list[float]:
    values = np.array([span.value for span in spans])
    nudges = _NUDGE * np.array([span.high - span.low for span in spans]) + 1e-12
    rises = [function(*(values + row)) - function(*values) for row in np.diag(nudges)]
    return list(rises / nudges)


def _about(group: Group, centres: list[float], powers: Powers, part: Part) -> Sum:
    """Return a part's mean of the product of (x - centre)^power, over the metrics."""
    asked = {
        _powers_of(expression, len(powers)): expression
        for expression in part.index.expressions
        if isinstance(expression, Product)
    }
    windows = [scope.windows[part.round][:2] for scope in group.scopes]
    if powers not in asked:
        return _from_thresholds(group, part, centres, powers, windows)
    factors = {factor.metric: factor for factor in asked[powers].factors}

    def about_own_centres(lesser: Powers) -> Sum:
        if not sum(lesser):
            return Sum.exactly(1.0)
        if sum(lesser) > 1:
            return _product_mean(group, part, asked[lesser])
        factor = factors[lesser.index(1)]
        target = group.scopes[factor.metric].target
        low, high = (min(max(end, factor.low), factor.high) for end in windows[factor.metric])
        return group.clipped_mean(part, target, low, high).plus(-factor.centre)

    terms = []
    for lesser in product(*(range(power + 1) for power in powers)):
        coefficient = math.prod(
            math.comb(powers[metric], lesser[metric])
            * (factor.centre - centres[metric]) ** (powers[metric] - lesser[metric])
            for metric, factor in factors.items()
        )
        terms.append((coefficient, about_own_centres(lesser)))
    for metric, factor in factors.items():
        low, high = windows[metric]
        for stretch in (low, factor.low), (factor.high, high):
            if stretch[0] < stretch[1]:
                terms.append(
                    (1.0, _outside(group, part, centres, powers, metric, stretch, factor.low))
                )
    return Sum.total(terms)


def _unplaced(group: Group, centres: list[float], powers: Powers, part: Part) -> Sum:
    """Carry the doubt about devices beyond a round's windows over from the means to a product."""
    inside, further = 1.0, 1.0
    for scope, centre, power in zip(group.scopes, centres, powers, strict=True):
        low, high, down, up = scope.windows[part.round]
        reach = max(high - centre, centre - low)
        inside *= reach**power
        further *= (reach + down + up) ** power
    is_even = all(power % 2 == 0 for power in powers)
    return Sum(0.0, 0.0 if is_even else inside - further, further - inside)


def _powers_of(expression: Product, metrics: int) -> Powers:
    found = {factor.metric: factor.power for factor in expression.factors}
    return tuple(found.get(metric, 0) for metric in range(metrics))


def _product_mean(group: Group, part: Part, expression: Product) -> Sum:
    bands = part.index.bands(expression, 0)
    ends = [end for _, bit in part.index.digits.get(expression, []) for end in (bit.start, bit.end)]
    ends = ends or [int(bands.first[0]), int(bands.last[-1]) + 1]
    low, high = min(ends), max(ends)
    found = group.clipped_mean(part, Target(expression, low, high, low), low, high)
    rounding = 0.5 if expression.shift else 0.0
    return found.widened(rounding, rounding).times(2.0**expression.shift)


def _outside(
    group: Group,
    part: Part,
    centres: list[float],
    powers: Powers,
    metric: int,
    stretch: tuple[int, int],
    inner_low: int,
) -> Sum:
    """Return what devices in a stretch outside the planned window add to a product."""
    target, (start, end) = group.scopes[metric].target, stretch
    under, alone = end <= inner_low, powers[metric] == sum(powers)

    def lever(points: np.typing.NDArray[np.float64]) -> np.typing.NDArray[np.float64]:
        return (points - centres[metric]) ** powers[metric]

    found = group.area(part, target, start, end, lever)
    if under:
        found = found.plus(-float(np.diff(lever(np.array(stretch, dtype=np.float64)))[0]))
    if alone:
        return found
    # Which way the other metric lies among these devices was not asked.
    return found.times(-1 if under else 1).either_way().times(_reach(group, centres, 1 - metric))


def _from_thresholds(
    group: Group, part: Part, centres: list[float], powers: Powers, windows: list[tuple[int, int]]
) -> Sum:
    """Read a power from thresholds on the value itself. A product of two can only be bounded."""
    if max(powers) < sum(powers):
        # For any ratio r, |x y| is at most (r x^2 + y^2 / r) / 2.
        ratio = _reach(group, centres, 1) / _reach(group, centres, 0)
        squares = (
            _from_thresholds(group, part, centres, each, windows) for each in ((2, 0), (0, 2))
        )
        bounded = Sum.total(zip((ratio / 2, 0.5 / ratio), squares, strict=True)).either_way()
        means = (_from_thresholds(group, part, centres, each, windows) for each in ((1, 0), (0, 1)))
        return bounded._replace(value=math.prod(mean.value for mean in means))
    power = sum(powers)
    metric = powers.index(power)
    (low, high), centre, target = windows[metric], centres[metric], group.scopes[metric].target
    area = group.area(part, target, low, high, lambda points: (points - centre) ** power)
    return area.plus((low - centre) ** power)


def _reach(group: Group, centres: list[float], metric: int) -> float:
    scope = group.scopes[metric]
    return max(scope.high - centres[metric], centres[metric] - scope.low)
