"""When a schedule's periods begin and end. Times are Unix milliseconds, and days are UTC's."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import msgspec

from ledger.formats.units import DAY, SECOND, format_time, format_window

MONTH = "month"
LAST_DAY_OF_EVERY_MONTH = 28
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_MONDAY = 4 * DAY
# With less than this share of a period left, its few visitors are not worth their bits.
_LEAST_SHARE = 0.1


class Span(NamedTuple):
    """From `start` up to, and not including, `end`."""

    start: int
    end: int


class Cadence(msgspec.Struct, frozen=True):
    """Periods `every` so long, or calendar months if that is None.

    One of them begins at `anchor`, and none before it. An anchor within the first day of 1970 is
    a time of day: weeks then begin on Monday, and months on the first.
    """

    every: int | None
    anchor: int = 0

    @property
    def shortest(self) -> int:
        """The length of a whole period, or of the shortest month."""
        return self.every or LAST_DAY_OF_EVERY_MONTH * DAY

    def number_at(self, time: int) -> int:
        """Return the number of the period that a time falls in."""
        if self.every:
            return (time - self._origin) // self.every
        moment, first = to_datetime(time), to_datetime(self.anchor)
        number = 12 * (moment.year - first.year) + moment.month - first.month
        return number if self.start_of(number) <= time else number - 1

    def start_of(self, number: int) -> int:
        """Return when a period begins."""
        if self.every:
            return self._origin + number * self.every
        first = to_datetime(self.anchor)
        years, month = divmod(first.month - 1 + number, 12)
        return to_time(first.replace(year=first.year + years, month=month + 1))

    def next_period(self, owed_from: int, now: int) -> Span:
        """Return the first period, or rest of one, from `owed_from` on that is still worth asking."""
        owed_from = max(owed_from, self.anchor)
        earliest = max(owed_from, now)
        number = self.number_at(earliest)
        start, end = max(self.start_of(number), owed_from), self.start_of(number + 1)
        if end - earliest >= _LEAST_SHARE * self.shortest and end - start >= SECOND:
            return Span(start, end)
        return Span(end, self.start_of(number + 2))

    @property
    def every_text(self) -> str:
        """The period, as a file writes it."""
        return format_window(self.every) if self.every else MONTH

    @property
    def anchor_text(self) -> str:
        """The anchor, as a file writes it."""
        text = format_time(self.anchor)
        return text.partition("T")[2] if self.anchor < DAY else text

    @property
    def _origin(self) -> int:
        return self.anchor + _FIRST_MONDAY if self.anchor < DAY else self.anchor


def to_datetime(time: int) -> datetime:
    """Return a time as a moment in UTC."""
    return _EPOCH + timedelta(milliseconds=time)


def to_time(moment: datetime) -> int:
    """Return a moment as Unix milliseconds."""
    return (moment - _EPOCH) // timedelta(milliseconds=1)
