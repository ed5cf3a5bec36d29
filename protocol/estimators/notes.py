"""The warnings in words that come with a mean."""

import math
from collections.abc import Callable

import numpy as np

from protocol.estimators.clipped_mean import Mean
from protocol.estimators.targets import Window

GAPS = "Some cells had too few reports to be used, and the interval is wider for it."

# This share of clients near the policy's max suggests that devices are clipping there, unless the
# range has so few steps that its top is an ordinary value.
_CROWDED_TOP = 0.02
_FEW_STEPS = 16


def mean_notes(name: str, mean: Mean, value: Callable[[float], float], top: int) -> list[str]:
    """Warn of clipping, a heavy tail or a low max. `value` converts readings from 0 to `top`."""
    notes, curve = _clipping_notes(name, mean.window, value, top), mean.curve
    if curve is not None and curve.is_heavy_tailed():
        notes.append(
            f"{name} has a heavy tail: a few clients hold much of the total, so the unclipped "
            "statistic may lie outside the interval. The median or a trimmed mean is steadier."
        )
    if curve is not None and top > _FEW_STEPS and curve.share_at_top() > _CROWDED_TOP:
        notes.append(
            f"Many values of {name} are at or near the policy's max, {value(top):,.10g}. "
            "Devices clip anything larger, which would bias the result."
        )
    return notes


def _clipping_notes(
    name: str, window: Window, value: Callable[[float], float], top: int
) -> list[str]:
    measured, bounded = [], []
    for side, end, limit, bound, found in (
        ("under", window.low, 0, window.share_below, window.found_below),
        ("over", window.high, top, window.share_above, window.found_above),
    ):
        if end == limit:
            continue
        where = f"{side} {value(end):,.10g}"
        if found:
            measured.append(
                f"About {_percent(found)} of clients (at most {_percent(bound)}) were measured "
                f"to have {name} {where}. Their values were clipped, so the estimate leaves out "
                "how far beyond they lie."
            )
        else:
            bounded.append(f"{where} (at most {_percent(bound)} of clients)")
    if not bounded:
        return measured
    return [
        *measured,
        f"Values of {name} {' and '.join(bounded)} were clipped. The answers cannot tell a "
        "share that small from none, or say how far out it lies.",
    ]


def _percent(share: float) -> str:
    """Write a share to two digits, rounded up."""
    unit = 10.0 ** (math.floor(math.log10(share * 100)) - 1)
    return f"{np.format_float_positional(math.ceil(share * 100 / unit) * unit, 8, trim='-')}%"
