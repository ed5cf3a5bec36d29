"""A schedule's results, rearranged into one series for each segment and part."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from bitmeter.remote.listing import QueryPage, cursor_of
from bitmeter.remote.messages import QueryStatus
from ledger.stores.result_tables import Position
from protocol.coordinator.result import Result, describe_parts
from protocol.coordinator.results import Part, parts_of
from protocol.coordinator.state import Status

# Periods that differ in any of these answer different questions, and share no plot.
_MEANING = ("metrics", "stat", "purpose", "q", "order", "bins", "trim", "where", "by", "baseline")


class Value(NamedTuple):
    """A number with its 95% interval, and the one that allows for clipped values."""

    estimate: float
    low: float
    high: float
    unclipped: tuple[float, float] | None = None

    def in_words(self) -> str:
        """Write it like "34.5 (34.1 to 34.9)"."""
        return describe_parts(self.estimate, (self.low, self.high), self.unclipped)[0]


class Point(NamedTuple):
    """One period of a series. If it has no `value`, `absence` says why."""

    start: int
    end: int
    value: Value | None = None
    reports: int | None = None
    absence: str = ""


class Key(NamedTuple):
    """Which series. `attributes` tells apart segments whose names read the same."""

    segment: str | None
    attributes: str | None
    part: str | None


@dataclass(frozen=True)
class Series:
    """What one plot shows, oldest first. `notes` are those of its latest value."""

    key: Key
    points: list[Point]
    notes: str | None = None

    @property
    def values(self) -> list[Value]:
        """The values of the periods that have one."""
        return [point.value for point in self.points if point.value]

    @property
    def latest(self) -> Point:
        """The last period that was run."""
        return self.points[-1]


@dataclass(frozen=True)
class _Period:
    start: int
    end: int
    result: Result
    parts: dict[Key, Part]


class History:
    """The latest periods on a page that ask the same question. `earlier` leads to the rest."""

    def __init__(self, page: QueryPage) -> None:
        ended = [each for each in page.queries if each.result and not _was_withdrawn(each.result)]
        alike = list(takewhile(lambda each: _meaning(each) == _meaning(ended[0]), ended))
        self.query = ended[0].query if ended else None
        self.is_running = any(each.result is None for each in page.queries)
        self.damaged = page.damaged
        self.has_changed = len(alike) < len(ended)
        self.earlier = page.next
        if self.has_changed and (period := alike[-1].period):
            self.earlier = cursor_of(Position(period.start, alike[-1].id))
        self._periods = [
            _Period(
                each.period.start,
                max(each.period.end or 0, each.period.start + 1),
                each.result,
                {Key(*part[:3]): part for part in parts_of(each.result)},
            )
            for each in reversed(alike)
            if each.period and each.result
        ]
        results = [each.result for each in reversed(self._periods)]
        self.reason = results[0].reason if results else None
        self.notes = next((each.notes for each in results if not each.reason), ())
        found = dict.fromkeys(key for each in reversed(self._periods) for key in each.parts)
        self.parts = list(dict.fromkeys(key.part for key in found if key.part is not None))
        self._segments = dict.fromkeys((key.segment, key.attributes) for key in found)
        self._released = {
            key.attributes
            for each in self._periods
            for key, part in each.parts.items()
            if part.estimate is not None
        }

    @property
    def withheld(self) -> list[str]:
        """The segments that no period has released."""
        return [name for name, own in self._segments if name and own not in self._released]

    def keys(self, containing: str = "", part: str | None = None) -> list[Key]:
        """Return the series worth a plot, those of all clients first."""
        labels: Sequence[str | None] = [part] if part in self.parts else [*self.parts] or [None]
        return [
            Key(name, attributes, label)
            for name, attributes in self._segments
            if name is None or attributes in self._released
            if containing.casefold() in (name or "").casefold()
            for label in labels
        ]

    def series(self, key: Key, *, of_differences: bool = False) -> Series:
        """Return a key's estimates, or its differences from the baseline."""
        points: list[Point] = []
        notes = None
        for period in self._periods:
            if points and points[-1].end < period.start:
                points.append(Point(points[-1].end, period.start, absence="not run"))
            part = period.parts.get(key) or period.parts.get(key._replace(part=None))
            if part and (value := _value(period, part, of_differences)):
                points.append(Point(period.start, period.end, value, part.reports))
                notes = part.notes
            else:
                points.append(Point(period.start, period.end, absence=_absence(period, part)))
        return Series(key, points, notes)


def _meaning(status: QueryStatus) -> list[object]:
    return [getattr(status.query, option) for option in _MEANING]


def _was_withdrawn(result: Result) -> bool:
    """A period that was cancelled before it charged anyone may have been planned again."""
    return result.status == Status.CANCELLED and not result.granted


def _value(period: _Period, part: Part, is_difference: bool) -> Value | None:
    estimate, low, high = part.estimate, part.interval_low, part.interval_high
    if is_difference:
        estimate, low, high = part.difference, part.difference_low, part.difference_high
    if estimate is None or low is None or high is None:
        return None
    least, most = part.unclipped_low, part.unclipped_high
    if is_difference or period.result.details.trim or least is None or most is None:
        return Value(estimate, low, high)
    return Value(estimate, low, high, (least, most))


def _absence(period: _Period, part: Part | None) -> str:
    if period.result.status != Status.DONE:
        return period.result.status
    if part is None:
        return "not in this result"
    if part.withheld:
        return "withheld"
    return "no estimate" if part.estimate is None else "no baseline"
