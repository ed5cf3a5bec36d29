"""Whether a metric's range, resolution or stand-in would change a table's answer much.

These warnings are computed from private values. So they hold no number but a coarse share, are
silent about a handful of rows, and go only to the caller, who has the table: never store one.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.wire.domain import Domain

_FEWEST_ROWS = 10
_MANY = 0.05  # Of the rows.
_MEAN_SHIFT = 0.01  # Of the values' mean size.
_SPREAD_SHIFT = 0.2  # Rounding error, in standard deviations. It adds 4% to a variance.
_FLOAT_NOISE = 1e-6  # Of a step.
_VAST = 10**100  # Beyond any policy's range, and small enough to square as a float.
_SHARES = ((0.1, "under a tenth"), (0.25, "a tenth to a quarter"), (0.5, "a quarter to a half"))

Floats = NDArray[np.float64]


def fit_warnings(domain: Domain, column: Sequence[Any]) -> list[str]:
    """Return warnings about one column of a `Table`, as devices would hold it."""
    present = [value for value in column if value is not None]
    found = []
    absent = len(column) - len(present)
    if domain.missing is not None and absent >= max(_FEWEST_ROWS, _MANY * len(column)):
        found.append(
            f"{_rows(absent, len(column))} have no value for {domain.name}, and count as the "
            "policy's stand-in, which pulls the result towards it. Fill them in, or see `missing`."
        )
    if present and domain.categories is None:
        found += _number_warnings(domain, _floats(present), len(column))
    return found


def _floats(present: list[Any]) -> Floats:
    """Return a row for each client and a column for each coordinate."""
    try:
        values = np.array(present, dtype=float)
    except OverflowError:
        values = np.clip(np.array(present, dtype=object), -_VAST, _VAST).astype(float)
    return np.asarray(values.clip(-float(_VAST), float(_VAST)).reshape(len(present), -1))


def _number_warnings(domain: Domain, values: Floats, rows: int) -> Iterator[str]:
    step, low, high = float(domain.resolution), domain.value(0), domain.value(domain.steps)
    clipped = np.clip(values, low, high)
    for side, excess, effect in (
        ("above its max", values - clipped, "lowers"),
        ("below its min", clipped - values, "raises"),
    ):
        # Within half a step, a value would have been rounded to that end anyway.
        excess = np.where(excess > step / 2, excess, 0.0)
        count = int(excess.any(axis=1).sum())
        if count >= _FEWEST_ROWS and (count >= _MANY * rows or _shifts_mean(excess, values)):
            yield (
                f"{_rows(count, rows)} have {domain.name} {side}. Values outside the range are "
                f"clipped, which {effect} a mean or sum. Check the column's unit, or widen the range."
            )
    error = low + np.round((clipped - low) / step) * step - clipped
    count = int((np.abs(error) > _FLOAT_NOISE * step).any(axis=1).sum())
    if count >= _FEWEST_ROWS and (_shifts_mean(error, clipped) or _shifts_spread(error, clipped)):
        yield (
            f"{_rows(count, rows)} have {domain.name} between the steps of its resolution, and "
            "are rounded enough to change the result. Check the column's unit, or set a finer "
            "resolution."
        )


def _shifts_mean(change: Floats, values: Floats) -> bool:
    return bool((np.abs(change.mean(axis=0)) > _MEAN_SHIFT * np.abs(values).mean(axis=0)).any())


def _shifts_spread(change: Floats, values: Floats) -> bool:
    varies = np.ptp(values, axis=0) > 0
    return bool((varies & (change.std(axis=0) > _SPREAD_SHIFT * values.std(axis=0))).any())


def _rows(count: int, rows: int) -> str:
    share = next((words for most, words in _SHARES if count < most * rows), "half or more")
    return f"{share.capitalize()} of the rows"
