"""A query's result, and how it reads in a terminal."""

import math

import msgspec

Numbers = float | tuple[float, ...] | None


class Quantile(msgspec.Struct, frozen=True):
    """A quantile that a mean's threshold answers gave at no further cost."""

    q: float
    estimate: float
    interval: tuple[float, float]


class Estimate(msgspec.Struct, frozen=True, kw_only=True):
    """A statistic of the cohort's values, clipped to `clipped_below`..`clipped_at`.

    For a vector, histogram or shares, `estimate` has one number and `interval` one pair for each
    of `labels`. For two metrics, each of the four clipping fields has one number for each.
    """

    stat: str
    method: str
    estimate: Numbers = None
    interval: tuple[float | tuple[float, float], ...] | None = None  # 95%.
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
    title = f"{estimate.stat} by {estimate.method}"
    value, interval = estimate.estimate, estimate.interval
    if value is None or interval is None:
        lines = [f"{title}: no estimate"]
    elif isinstance(value, tuple):
        labels = estimate.labels or ()
        width = max(map(len, labels), default=0)
        lines = [f"{title}, with 95% intervals:"]
        for label, number, pair in zip(labels, value, interval, strict=True):
            if isinstance(pair, tuple):
                lines.append(
                    "  {}  {} ({} to {})".format(label.ljust(width), *_show(number, *pair))
                )
    else:
        ends = [end for end in interval if not isinstance(end, tuple)]
        lines = ["{}: {} (95% interval {} to {})".format(title, *_show(value, *ends))]
    for each in estimate.quantiles:
        numbers = _show(each.estimate, *each.interval)
        lines.append("  {:.0%} of values are at most {} ({} to {})".format(each.q, *numbers))
    return lines + [f"note: {note}" for note in estimate.notes]


def _show(value: float, *ends: float) -> list[str]:
    """Write numbers to the digit at which the interval has three."""
    width = max(ends) - min(ends)
    numbers = value, *ends
    if not 1e-9 < width < 1e15 or all(number.is_integer() for number in numbers):
        return [f"{number:z,.15g}" for number in numbers]
    places = max(0, 2 - math.floor(math.log10(width)))
    return [f"{number:z,.{places}f}" for number in numbers]
