"""Statistics that are functions of means of powers: variance to kurtosis, covariance, correlation.

A first phase finds each metric's mean and window. The second asks about powers of the distance
from that centre, which vary far less than raw powers do (the paper's section on variance).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from protocol.estimators.answers import Floats, Task
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span, combine
from protocol.estimators.means import means_of, rounds_to_locate, schedule
from protocol.estimators.setting import Setting
from protocol.estimators.targets import Mean, Target
from protocol.questions import Factor, Product

_PRODUCT_DEPTH = 48  # Products are scaled down to this many binary digits.
_ORDERS = {"variance": 2, "std": 2, "skewness": 3, "kurtosis": 4}


def powers_needed(setting: Setting) -> list[tuple[int, ...]]:
    """List the products that the statistic needs, as a power for each metric."""
    query = setting.query
    if query.stat in ("covariance", "correlation"):
        return [(1, 1), (2, 0), (0, 2)] if query.stat == "correlation" else [(1, 1)]
    return [(power,) for power in range(2, _ORDERS.get(query.stat, query.order or 2) + 1)]


def first_phase_size(setting: Setting, share: float, least_after: int) -> int:
    """Size a phase that learns where the values are, leaving `least_after` clients at least."""
    depth = max(domain.steps.bit_length() for domain in setting.domains)
    rounds = rounds_to_locate(depth) + 2
    each = max(setting.round_room, 3.5 * math.sqrt(setting.cohort) * (1 + 4 * setting.noise))
    wanted = max(
        share * setting.cohort, min(rounds * each * len(setting.domains), setting.cohort / 2)
    )
    least = max(setting.min_cohort, setting.min_cell * len(setting.domains))
    return max(min(int(wanted), setting.cohort - least_after), least)


def moment(setting: Setting) -> Task[tuple[Span, list[Mean]]]:
    """Return the statistic in the metrics' own units, and the means behind it, metrics first."""
    query, domains = setting.query, setting.domains
    powers = powers_needed(setting)
    highest = max(map(sum, powers))
    # A variance hardly feels an error in the centre. Other shapes, and the raw form, do.
    share = 0.5 if query.raw else 0.1 if highest == 2 else 0.25
    size = first_phase_size(setting, share, max(setting.min_cohort, setting.min_cell * len(powers)))
    depth = max(domain.steps.bit_length() for domain in domains)
    rounds = schedule(setting, size, depth, parts=len(domains), clip=query.find_range, most=0.7)
    targets = [Target.of(domain, index) for index, domain in enumerate(domains)]
    firsts = yield from means_of(setting, targets, rounds, clip=query.find_range, power=highest)

    centres = [
        domain.origin if query.raw else round(first.span.value)
        for domain, first in zip(domains, firsts, strict=True)
    ]
    products = [_product(firsts, centres, each) for each in powers]
    rounds = schedule(
        setting, setting.cohort - size, depth * highest, parts=len(powers), clip=False
    )
    seconds = yield from means_of(
        setting,
        [target for target, _ in products],
        rounds,
        weights=_weights(query.stat, len(powers)),
        clip=False,
        guesses=[_guess(target, firsts) for target, _ in products],
    )

    parts = [first.span.shifted(-centre) for first, centre in zip(firsts, centres, strict=True)]
    for (_, unit), second in zip(products, seconds, strict=True):
        rounded = second.span.widened(0.5 * (unit > 1))
        parts.append(Span(*(unit * end for end in rounded)))
    return _finish(setting, parts), firsts + seconds


def _weights(stat: str, count: int) -> list[float]:
    """Favour the products to which the statistic is most sensitive."""
    fixed = {"correlation": [3.0, 1.0, 1.0], "skewness": [1.0, 3.0], "kurtosis": [3.0, 1.0, 6.0]}
    return fixed.get(stat, [*[1.0] * (count - 1), 2.0 * count])


def _product(
    firsts: list[Mean], centres: list[int], powers: tuple[int, ...]
) -> tuple[Target, float]:
    """Return a product as a target, with the size of its unit."""
    factors = tuple(
        Factor(index, first.window.low, first.window.high, centre, power)
        for index, (first, centre, power) in enumerate(zip(firsts, centres, powers, strict=True))
        if power
    )
    corners = [1]
    for factor in factors:
        ends = factor.low, factor.high, min(max(factor.centre, factor.low), factor.high)
        corners = [past * (end - factor.centre) ** factor.power for past in corners for end in ends]
    shift = max(max(map(abs, corners)).bit_length() - _PRODUCT_DEPTH, 0)
    low = min(corners) >> shift
    high = max(-(-max(corners) >> shift), low + 1)
    return Target(Product(factors, shift), low, high, min(max(0, low), high)), 2.0**shift


def _guess(target: Target, firsts: list[Mean]) -> Curve | None:
    """Carry the metrics' curves over to a product, allowing for any correlation between them."""
    if not isinstance(target.reading, Product):
        return None
    cuts = 1 / (1 + np.exp(-np.linspace(-11, 11, 89)))
    shares, weights = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    samples: list[Floats] = []
    for factor in target.reading.factors:
        curve = firsts[factor.metric].curve
        if curve is None:
            return None
        points = np.clip(curve.quantiles(shares), factor.low, factor.high)
        samples.append((points - factor.centre) ** factor.power)
    values = samples[0]
    if len(samples) == 2:
        x, y = samples
        values = np.r_[np.outer(x, y).ravel(), x * y, x * y[::-1]]
        weights = np.r_[2 * np.outer(weights, weights).ravel(), weights, weights]
    return Curve.of_sample(target, values / 2.0**target.reading.shift, weights)


def _central(order: int, drift: float, *about_centre: float) -> float:
    """Move a moment from the centre that was used to the mean, which is `drift` away."""
    moments = 1.0, drift, *about_centre
    return sum(math.comb(order, k) * moments[k] * (-drift) ** (order - k) for k in range(order + 1))


def _ratio(top: float, bottom: float) -> float:
    return top / max(bottom, 1e-100)


def _standardised(order: int, *parts: float) -> float:
    return _ratio(_central(order, *parts), max(_central(2, *parts), 0) ** (order / 2))


def _correlation(dx: float, dy: float, xy: float, xx: float, yy: float) -> float:
    return _ratio(xy - dx * dy, math.sqrt(max(xx - dx * dx, 0) * max(yy - dy * dy, 0)))


def _finish(setting: Setting, parts: Sequence[Span]) -> Span:
    stat, count = setting.query.stat, setting.cohort
    steps = [float(domain.resolution) for domain in setting.domains]
    if stat == "correlation":
        return combine(_correlation, parts).within(-1, 1)
    if stat == "covariance":
        return combine(lambda dx, dy, xy: (xy - dx * dy) * steps[0] * steps[1], parts)
    order = len(parts)
    # No n numbers have a skewness beyond sqrt(n), or a kurtosis outside 1..n.
    if stat == "skewness":
        return combine(partial(_standardised, 3), parts).within(-math.sqrt(count), math.sqrt(count))
    if stat == "kurtosis":
        return combine(partial(_standardised, 4), parts).within(1, count)
    span = combine(partial(_central, order), parts).within(-math.inf if order % 2 else 0, math.inf)
    scale: Callable[[float], float] = math.sqrt if stat == "std" else float
    return span.through(lambda grid: scale(grid * steps[0] ** order))
