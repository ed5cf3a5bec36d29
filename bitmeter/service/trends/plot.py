"""Drawing a series as SVG. Across is in percent and down in pixels, so text keeps its size."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from markupsafe import Markup

from bitmeter.service.trends.series import Point, Series, Value
from ledger.formats.units import DAY, MINUTE, format_time

_HEIGHT, _TOP, _BOTTOM = 150, 8, 126
_STEPS = 3  # About as many gaps between an axis's labels.
_LEAST_STEP = 0.7  # As a share of the even gap, which is seldom a round number.
_BAR_SHARE, _WIDEST_BAR = 0.7, 4.0  # Of its period, and in percent of the plot.
_MOST_LARGE_DOTS = 30
_SHORT_LABEL, _LONGEST_LABEL = 7, 14  # In characters. Past the first, a plot has a wider margin.
_FINEST_SPAN = 1e-9  # As a share of the values. Floats cannot tell finer labels apart.
_UNITS = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))


@dataclass(frozen=True)
class Scale:
    """A vertical axis from `first` steps to `last` steps."""

    step: float
    first: int
    last: int

    @classmethod
    def covering(cls, values: Iterable[Value], *, with_zero: bool = False) -> "Scale":
        """Return an axis with round labels that holds every interval."""
        numbers = [number for each in values for number in (each.estimate, each.low, each.high)]
        if with_zero or not numbers:
            numbers.append(0.0)
        low, high = min(numbers), max(numbers)
        if high - low <= _FINEST_SPAN * max(abs(low), abs(high)):
            margin = abs(low) / 10 or 1.0
            low, high = low - margin, high + margin
        rough = high / _STEPS - low / _STEPS
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * each for each in (1, 2, 5, 10) if power * each >= _LEAST_STEP * rough)
        return cls(step, math.floor(low / step), math.ceil(high / step))

    def height_of(self, number: float) -> float:
        """Return a number's distance from the top of the plot."""
        share = (number / self.step - self.first) / (self.last - self.first)
        return round(_BOTTOM - share * (_BOTTOM - _TOP), 1)

    def label(self, number: float) -> str:
        """Write a multiple of the step, with no more digits than the step has."""
        unit, suffix = next((each for each in _UNITS if self.step * 10 >= each[0]), (1.0, ""))
        if max(abs(self.first), abs(self.last)) * self.step < 10 * unit and unit <= 1e3:
            unit, suffix = 1.0, ""
        places = max(0, -math.floor(math.log10(self.step / unit) + _FINEST_SPAN))
        text = f"{number / unit:z,.{places}f}{suffix if number else ''}"
        digits = len(str(max(abs(self.first), abs(self.last)))) + 1
        return text if len(text) <= _LONGEST_LABEL else f"{number:z.{digits}g}"

    @property
    def ticks(self) -> list[float]:
        """The numbers that get a label."""
        return [steps * self.step for steps in range(self.first, self.last + 1)]


def period_label(time: int, points: list[Point]) -> str:
    """Write a time in UTC, as finely as the periods need. The first may have begun late."""
    text = format_time(time).removesuffix("Z").replace("T", " ")
    shortest = min(point.end - point.start for point in points[1:] or points)
    if shortest >= DAY:
        return text[: len("2026-01-31")]
    return text[: len("2026-01-31 09:30")] if shortest >= MINUTE else text


def plot(series: Series, scale: Scale, title: str, *, marks_zero: bool = False) -> Markup:
    """Draw a dot and a bar for each value. The line between them breaks where one is missing."""
    points = series.points
    start, span = points[0].start, points[-1].end - points[0].start

    def across(time: float) -> float:
        return round(100 * (time - start) / span, 2)

    def middle(point: Point) -> float:
        return across((point.start + point.end) / 2)

    bars, marks = [], []
    radius = 3 if len(points) <= _MOST_LARGE_DOTS else 1.8
    for point in points:
        width, when = across(point.end) - across(point.start), period_label(point.start, points)
        if (value := point.value) is None:
            bars.append(
                _box("absent", across(point.start), width, _TOP, _BOTTOM, when, point.absence)
            )
            continue
        width = min(_BAR_SHARE * width, _WIDEST_BAR)
        top, bottom = scale.height_of(value.high), scale.height_of(value.low)
        left = middle(point) - width / 2
        bars.append(_box("interval", left, width, top, bottom, when, value.in_words()))
        dot = Markup('<circle class="estimate" cx="{}%" cy="{}" r="{}"/>')
        marks.append(dot.format(middle(point), scale.height_of(value.estimate), radius))
    for one, other in pairwise(points):
        if one.value and other.value:
            heights = scale.height_of(one.value.estimate), scale.height_of(other.value.estimate)
            marks.append(_line("trend", middle(one), middle(other), *heights))
    if marks_zero:
        bars.append(_line("zero", 0, 100, scale.height_of(0), scale.height_of(0)))
    is_long = any(len(scale.label(number)) > _SHORT_LABEL for number in scale.ticks)
    kind = "trends long-labels" if is_long else "trends"
    return Markup('<svg class="{}" role="img" aria-label="{}" height="{}">{}</svg>').format(
        kind, title, _HEIGHT, Markup().join([*_axes(scale, points), *bars, *marks])
    )


def _axes(scale: Scale, points: list[Point]) -> Iterator[Markup]:
    text = Markup('<text x="{}" y="{}" text-anchor="{}">{}</text>')
    for number in scale.ticks:
        height = scale.height_of(number)
        yield _line("grid", 0, 100, height, height)
        yield text.format(-6, height + 4, "end", scale.label(number))
    first, last = (period_label(point.start, points) for point in (points[0], points[-1]))
    if len(points) == 1:
        yield text.format("50%", _HEIGHT - 6, "middle", first)
        return
    day, _, hour = last.partition(" ")
    yield text.format(0, _HEIGHT - 6, "start", first)
    yield text.format("100%", _HEIGHT - 6, "end", hour if hour and day in first else last)


def _line(kind: str, left: float, right: float, first: float, second: float) -> Markup:
    line = Markup('<line class="{}" x1="{}%" x2="{}%" y1="{}" y2="{}"/>')
    return line.format(kind, left, right, first, second)


def _box(
    kind: str, left: float, width: float, top: float, bottom: float, when: str, words: str
) -> Markup:
    return Markup(
        '<rect class="{}" x="{:.2f}%" width="{:.2f}%" y="{}" height="{:.1f}">'
        "<title>{}: {}</title></rect>"
    ).format(kind, left, width, top, max(bottom - top, 1), when, words)
