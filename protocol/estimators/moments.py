"""Statistics that are functions of means of powers: variance to kurtosis, covariance, correlation.

A first phase finds each metric's mean and window. The second asks about powers of the distance
from that centre, which vary far less than raw powers do (the paper's section on variance).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from protocol.estimators.answers import Floats, Task
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span, combine
from protocol.estimators.means import means_of, rounds_to_locate, schedule
from protocol.estimators.setting import Setting
from protocol.estimators.shapes import central, shape, standardised
from protocol.estimators.targets import Target
from protocol.estimators.unclipped import is_clipped, unclipped_covariance, unclipped_moment
from protocol.wire.questions import Factor, Product

_PRODUCT_DEPTH = 48  # Products are scaled down to this many binary digits.
_RATIOS = ("skewness", "kurtosis")
_ORDERS = {"variance": 2, "std": 2, "skewness": 3, "kurtosis": 4}

# The first phase's share of the cohort. A variance hardly feels an error in the centre. Higher
# moments do, and the raw form most of all.
_SQUARES_SHARE, _HIGHER_SHARE, _RAW_SHARE = 0.1, 0.25, 0.5
_MOST_LOCATING = 0.55  # The share of that phase that range finding may take.
# A threshold on the squared distance asks about both tails at once, which repays a first phase if
# that takes no more than one in so many of the clients.
_CENTRING_PARTS = 5
# Clients for each product, in the order of `powers_needed`: most where the statistic is sensitive.
_WEIGHTS = {"correlation": [3.0, 1.0, 1.0], "skewness": [1.0, 3.0], "kurtosis": [3.0, 1.0, 6.0]}
# A curve is sampled between these shares. They are even in log odds, to reach far into its tails.
_SAMPLE_CUTS = 1 / (1 + np.exp(-np.linspace(-11, 11, 89)))


def powers_needed(setting: Setting) -> list[tuple[int, ...]]:
    """List the products that the statistic needs, as a power for each metric."""
    query = setting.query
    if query.stat in ("covariance", "correlation"):
        return [(1, 1), (2, 0), (0, 2)] if query.stat == "correlation" else [(1, 1)]
    return [(power,) for power in range(2, _order(setting) + 1)]


def _order(setting: Setting) -> int:
    return _ORDERS.get(setting.query.stat, setting.query.order or 2)


def _needed_to_centre(setting: Setting) -> float:
    depth = max(domain.steps.bit_length() for domain in setting.domains)
    # Two rounds to measure, and as much again as each locating round takes.
    return (2 + 2 * rounds_to_locate(depth)) * setting.locating_round * len(setting.domains)


def first_phase_size(setting: Setting, share: float, least_after: int) -> int:
    """Size a phase that learns where the values are, leaving `least_after` clients at least."""
    wanted = max(share * setting.cohort, min(_needed_to_centre(setting), setting.cohort / 2))
    least = max(setting.min_cohort, setting.least_cell * len(setting.domains))
    return max(min(int(wanted), setting.cohort - least_after), least)


def can_skip_centring(setting: Setting) -> bool:
    """Can the statistic be read from thresholds on the value itself?"""
    return setting.method == "threshold" and len(setting.domains) == 1 and not setting.query.raw


def moment(setting: Setting) -> Task[tuple[Span, Span, list[Mean]]]:
    """Return the statistic, clipped and unclipped, and the means behind it, metrics first."""
    order = _order(setting)
    worth_centring = order == 2 and _needed_to_centre(setting) <= setting.cohort / _CENTRING_PARTS
    if can_skip_centring(setting) and not worth_centring:
        span, mean = yield from shape(setting, order, setting.query.stat in _RATIOS)
        means = [mean]
    else:
        span, means = yield from _in_two_phases(setting)
    unclipped = moment_unclipped(setting, span, means)
    return moment_in_units(setting, span), moment_in_units(setting, unclipped), means


def moment_unclipped(setting: Setting, span: Span, means: list[Mean]) -> Span:
    """Widen a moment's interval to hold for the policy's whole range."""
    stat, tops = setting.query.stat, [domain.steps for domain in setting.domains]
    windows = [mean.window for mean in means[: len(tops)]]
    if not any(map(is_clipped, windows, tops)):
        return span
    if stat in (*_RATIOS, "correlation"):
        # A few far values can take a ratio almost anywhere that it can be.
        return Span(span.value, -math.inf, math.inf)
    if stat == "covariance":
        return unclipped_covariance(span, windows, tops)
    return unclipped_moment(span, _order(setting), windows[0], tops[0])


def _in_two_phases(setting: Setting) -> Task[tuple[Span, list[Mean]]]:
    query, domains = setting.query, setting.domains
    powers = powers_needed(setting)
    highest = max(map(sum, powers))
    share = _SQUARES_SHARE if highest == 2 else _HIGHER_SHARE
    if query.raw:
        share = _RAW_SHARE
    size = first_phase_size(
        setting, share, max(setting.min_cohort, setting.least_cell * len(powers))
    )
    depth = max(domain.steps.bit_length() for domain in domains)
    rounds = schedule(
        setting,
        size,
        depth,
        parts=len(domains),
        clip=query.find_range,
        most=_MOST_LOCATING,
        zoom=True,
    )
    targets = [Target.of(domain, index) for index, domain in enumerate(domains)]
    firsts = yield from means_of(setting, targets, rounds, clip=query.find_range, power=highest)

    centres = [
        domain.origin if query.raw else round(first.span.value)
        for domain, first in zip(domains, firsts, strict=True)
    ]
    products = [product_target(firsts, centres, each) for each in powers]
    rounds = schedule(
        setting, setting.cohort - size, depth * highest, parts=len(powers), clip=False
    )
    seconds = yield from means_of(
        setting,
        [target for target, _ in products],
        rounds,
        weights=product_weights(query.stat, len(powers)),
        clip=False,
        guesses=[product_curve(target, firsts) for target, _ in products],
    )

    parts = [first.span.shifted(-centre) for first, centre in zip(firsts, centres, strict=True)]
    for (_, unit), second in zip(products, seconds, strict=True):
        rounded = second.span.widened(0.5 if unit > 1 else 0)  # Devices round what they scale.
        parts.append(Span(*(unit * end for end in rounded)))
    function: Callable[..., float] = partial(
        standardised if query.stat in _RATIOS else central, highest
    )
    if len(domains) == 2:
        function = correlation if query.stat == "correlation" else covariance
    return combine(function, parts), firsts + seconds


def product_weights(stat: str, count: int) -> list[float]:
    """Favour the products to which the statistic is most sensitive."""
    return _WEIGHTS.get(stat, [*[1.0] * (count - 1), 2.0 * count])


def product_target(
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


def product_curve(target: Target, firsts: list[Mean]) -> Curve | None:
    """Carry the metrics' curves over to a product, allowing for any correlation between them."""
    if not isinstance(target.expression, Product):
        return None
    shares, weights = (_SAMPLE_CUTS[1:] + _SAMPLE_CUTS[:-1]) / 2, np.diff(_SAMPLE_CUTS)
    samples: list[Floats] = []
    for factor in target.expression.factors:
        curve = firsts[factor.metric].curve
        if curve is None:
            return None
        points = np.clip(curve.quantiles(shares), factor.low, factor.high)
        samples.append((points - factor.centre) ** factor.power)
    values = samples[0]
    if len(samples) == 2:
        x, y = samples
        # Half the weight is on independence, and a quarter on each perfect dependence.
        values = np.r_[np.outer(x, y).ravel(), x * y, x * y[::-1]]
        weights = np.r_[2 * np.outer(weights, weights).ravel(), weights, weights]
    return Curve.of_sample(target, values / 2.0**target.expression.shift, weights)


def covariance(dx: float, dy: float, xy: float) -> float:
    """Return a covariance from the means of distances from any centre, and of their product."""
    return xy - dx * dy


def correlation(dx: float, dy: float, xy: float, xx: float, yy: float) -> float:
    """Return a correlation from those means, and the means of the squares."""
    return (xy - dx * dy) / max(math.sqrt(max(xx - dx * dx, 0) * max(yy - dy * dy, 0)), 1e-100)


def moment_in_units(setting: Setting, span: Span) -> Span:
    """Take a moment from the grid to the metrics' own units."""
    stat, count, order = setting.query.stat, setting.cohort, _order(setting)
    steps = [float(domain.resolution) for domain in setting.domains]
    if stat == "correlation":
        return span.within(-1, 1)
    if stat == "covariance":
        return span.through(lambda grid: grid * steps[0] * steps[1])
    # No n numbers have a skewness beyond sqrt(n), or a kurtosis outside 1..n.
    if stat == "skewness":
        return span.within(-math.sqrt(count), math.sqrt(count))
    if stat == "kurtosis":
        return span.within(1, count)
    span = span.within(-math.inf if order % 2 else 0, math.inf)
    if stat == "std":
        return span.through(lambda grid: math.sqrt(grid) * steps[0])
    return span.through(lambda grid: grid * math.prod(steps * order))
