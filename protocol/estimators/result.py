"""A query's result, and how it reads in a terminal."""

import math

import msgspec

Numbers = float | tuple[float, ...] | None
Intervals = tuple[float | tuple[float, float], ...] | None

# Clipping may matter if allowing for the whole range makes an interval this many times as wide.
_WIDENING_THAT_MATTERS = 1.5
# Intervals with a width outside these are written in full, not rounded to their width.
_ROUNDED_WIDTHS = 1e-9, 1e15


class Quantile(msgspec.Struct, frozen=True):
    """A quantile that a mean's threshold answers gave at no further cost."""

    q: float
    estimate: float
    interval: tuple[float, float]


class Estimate(msgspec.Struct, frozen=True, kw_only=True):
    """A statistic of the cohort's values, clipped to `clipped_below`..`clipped_at`.

    For a vector, histogram or shares, `estimate` has one number and `interval` one pair for each
    of `labels`. For two metrics, each of the four clipping fields has one number for each.
    Under noise, a mean by thresholds also allows for the tail that is expected just past them.
    `interval_unclipped` has the shape of `interval`, and holds for the policy's whole range.
    """

    stat: str
    method: str
    estimate: Numbers = None
    interval: Intervals = None  # 95%.
    interval_unclipped: Intervals = None
    trim: float | None = None  # The share of clients at each end whose values were capped.
    clipped_at: Numbers = None
    share_above: Numbers = None  # An upper bound on the share of clients above `clipped_at`.
    clipped_below: Numbers = None
    share_below: Numbers = None
    labels: tuple[str, ...] | None = None
    edges: tuple[float, ...] | None = None  # A histogram's bin i is edges[i] <= x < edges[i + 1].
    quantiles: tuple[Quantile, ...] = ()
    notes: tuple[str, ...] = ()


def describe(estimate: Estimate) -> list[str]:
    """Return lines for a terminal: the estimate, its interval and its notes."""
    lines = _headline(estimate)
    for each in estimate.quantiles:
        numbers = rounded_texts(each.estimate, *each.interval)
        lines.append("  {:.0%} of values are at most {} ({} to {})".format(each.q, *numbers))
    return lines + [f"note: {note}" for note in estimate.notes]


def _headline(estimate: Estimate) -> list[str]:
    title = f"{estimate.stat} by {estimate.method}"
    if estimate.trim:
        title += f", with {100 * estimate.trim:.6g}% capped at each end"
    if estimate.estimate is None or estimate.interval is None:
        return [f"{title}: no estimate"]
    intervals = interval_pairs(estimate.interval)
    unclipped = interval_pairs(estimate.interval_unclipped or estimate.interval)
    cautions = list(map(clipping_caution, intervals, unclipped))
    if not isinstance(estimate.estimate, tuple):
        numbers = rounded_texts(estimate.estimate, *intervals[0])
        line = "{}: {} (95% interval {} to {})".format(title, *numbers)
        if cautions[0] and not estimate.trim:
            line += f" with values clipped{_caps(estimate)}{cautions[0]}"
        return [line]
    labels = estimate.labels or ()
    width = max(map(len, labels), default=0)
    clipped = ", of clipped values" if any(cautions) else ""
    lines = [f"{title}{clipped}, with 95% intervals:"]
    rows = zip(labels, estimate.estimate, intervals, cautions, strict=True)
    for label, value, interval, caution in rows:
        numbers = rounded_texts(value, *interval)
        lines.append("  {}  {} ({} to {}){}".format(label.ljust(width), *numbers, caution))
    return lines


def interval_pairs(intervals: tuple[float | tuple[float, float], ...]) -> list[tuple[float, ...]]:
    """Return one pair for each part of a statistic, even if it has only one."""
    ends = tuple(each for each in intervals if not isinstance(each, tuple))
    return [ends] if ends else [each for each in intervals if isinstance(each, tuple)]


def clipping_caution(interval: tuple[float, ...], unclipped: tuple[float, ...]) -> str:
    """Return words to put after an interval, if allowing for clipped values widens it much."""
    (low, high), (least, most) = interval, unclipped
    if most - least <= _WIDENING_THAT_MATTERS * (high - low):
        return ""
    shown = [rounded_texts(end, low, high)[0] for end in unclipped]
    return "; unclipped, it may be {} to {}".format(*shown)


def _caps(estimate: Estimate) -> str:
    if isinstance(estimate.clipped_below, float) and isinstance(estimate.clipped_at, float):
        return f" to between {estimate.clipped_below:z,.10g} and {estimate.clipped_at:z,.10g}"
    return ""


def rounded_texts(value: float, *ends: float) -> list[str]:
    """Write numbers to the digit at which the interval has three."""
    width = max(ends) - min(ends)
    numbers = value, *ends
    narrowest, widest = _ROUNDED_WIDTHS
    if not narrowest < width < widest or all(number.is_integer() for number in numbers):
        return [f"{number:z,.15g}" for number in numbers]
    places = max(0, 2 - math.floor(math.log10(width)))
    return [f"{number:z,.{places}f}" for number in numbers]
