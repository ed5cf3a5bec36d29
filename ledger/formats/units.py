"""Text forms of amounts (integer millionths), windows and times (integer milliseconds)."""

import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

from ledger.errors import InputError

MILLION = 1_000_000
SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
MAX_WINDOW = 36_500 * DAY

_UNITS = {"d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND}
_WINDOW = re.compile(r"([0-9]{1,12}) ?([dhms])")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def format_amount(millionths: int | None) -> str:
    """Write an amount exactly: 500000 is "0.5", and None is "unbounded"."""
    if millionths is None:
        return "unbounded"
    whole, fraction = divmod(abs(millionths), MILLION)
    return f"{'-' * (millionths < 0)}{whole}.{fraction:06d}".rstrip("0").rstrip(".")


def to_decimal(millionths: int) -> Decimal:
    """Return an amount as the exact decimal number it stands for."""
    return Decimal(format_amount(millionths))


def parse_window(text: str) -> int | None:
    """Read "90s", "30m", "24h" or "7d" as milliseconds, and "lifetime" as None."""
    if text == "lifetime":
        return None
    match = _WINDOW.fullmatch(text)
    if not match or not 0 < (window := int(match[1]) * _UNITS[match[2]]) <= MAX_WINDOW:
        raise InputError(
            f"{text[:40]!r} is not a window; write a whole number above 0 and a unit "
            "(90s, 30m, 24h, 7d; at most 36500d), or lifetime"
        )
    return window


def format_window(window: int | None) -> str:
    """Write a window in the largest unit that divides it, except that one day is "24h"."""
    if window is None:
        return "lifetime"
    for suffix, unit in _UNITS.items():
        if window % unit == 0 and (window, unit) != (DAY, DAY):
            return f"{window // unit}{suffix}"
    return f"{window}ms"


def parse_time(moment: object, what: str, *, day_ends: bool = False) -> int:
    """Read a date or a time, or its ISO 8601 text, as Unix time. Without an offset it is in UTC.

    A date is its day's start, or with `day_ends` its end. `what` names the moment in an error.
    """
    if not isinstance(moment, date):
        text = str(moment).strip().upper()  # numpy's datetime64 prints as ISO 8601 too.
        try:
            moment = (date if len(text) <= len("2026-01-31") else datetime).fromisoformat(text)
        except ValueError:
            raise InputError(
                f"{what} is not a time; write 2026-01-31 or 2026-01-31T09:30:00Z"
            ) from None
    if isinstance(moment, datetime):
        elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
        return elapsed // timedelta(milliseconds=1)
    return (moment - _EPOCH.date()).days * DAY + (DAY if day_ends else 0)


def format_time(milliseconds: int) -> str:
    """Write a Unix time as ISO 8601 in UTC, to the second."""
    try:
        return (_EPOCH + timedelta(milliseconds=milliseconds)).strftime("%Y-%m-%dT%H:%M:%SZ")
    except OverflowError:
        return f"{milliseconds} ms after 1970"
