"""Intervals that hold for the policy's whole range, whatever lies beyond a window.

A window comes with upper bounds on the shares of clients beyond its ends. Each function here takes
the worst case: that many clients, all at the very end of the range.
"""

import math
from collections.abc import Sequence

from protocol.estimators.intervals import Span
from protocol.estimators.targets import Window


def unclipped_mean(span: Span, window: Window, top: int) -> Span:
    """Widen the interval of a mean clipped to `window`, for readings from 0 to `top`."""
    low = span.low - window.share_below * window.low
    high = span.high + window.share_above * (top - window.high)
    return Span(span.value, low, high).within(0, top)


def unclipped_moment(span: Span, order: int, window: Window, top: int) -> Span:
    """Widen the interval of a central moment, by the triangle inequality for norms."""
    if not is_clipped(window, top):
        return span
    moved = _clipped_off(window, top, order)
    if order == 2:
        # Clipping never adds to a variance.
        high = (math.sqrt(max(span.high, 0)) + moved) ** 2
        return Span(span.value, span.low, max(min(high, top**2 / 4), span.high))
    moved += _clipped_off(window, top, 1)  # The centre moves too.
    if order % 2:
        size = float(window.high - window.low)
        return span.widened(min((size + moved) ** order - size**order, 2.0 * top**order))
    low, high = (max(end, 0) ** (1 / order) for end in (span.low, span.high))
    return Span(span.value, max(low - moved, 0) ** order, (high + moved) ** order)


def unclipped_covariance(span: Span, windows: Sequence[Window], tops: Sequence[int]) -> Span:
    """Widen the interval of a covariance, by the Cauchy-Schwarz inequality."""
    x_moved, y_moved = (_clipped_off(*each, 2) for each in zip(windows, tops, strict=True))
    x_spread, y_spread = ((window.high - window.low) / 2 for window in windows)
    return span.widened(x_spread * y_moved + y_spread * x_moved + x_moved * y_moved)


def is_clipped(window: Window, top: int) -> bool:
    """Is the window narrower than the range from 0 to `top`?"""
    return (window.low, window.high) != (0, top)


def _clipped_off(window: Window, top: int, order: int) -> float:
    """Bound the root of the mean `order`th power of what clipping took from each value."""
    below = window.share_below * float(window.low) ** order
    above = window.share_above * float(top - window.high) ** order
    return float((below + above) ** (1 / order))
