"""Plots as inline SVG. They carry classes from `style.css`, and no style or script of their own."""

from collections.abc import Mapping, Sequence
from decimal import Decimal

from markupsafe import Markup

from auditor.report.phrases import visible
from ledger.formats.units import DAY, MINUTE, SECOND, format_time

_WIDTH, _HEIGHT = 440, 210
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 14, 10, 44
_LETTER = 6.5  # The width of a digit in an axis label.
_MAX_COLUMNS = 24
_NOTHING = Markup('<p class="empty">Nothing to plot.</p>')


def _round_step(least: float) -> int:
    """Return the first of 1, 2, 5, 10, 20, ... that is at least `least`."""
    power = 1
    while 5 * power < least:
        power *= 10
    return next(power * factor for factor in (1, 2, 5) if power * factor >= least)


def _short(number: int) -> str:
    for size, suffix in ((10**9, "G"), (10**6, "M")):
        if number >= size:
            return f"{number / size:.3g}{suffix}"
    return f"{number:,}"


def _text(x: float, y: float, anchor: str, text: str) -> Markup:
    tag = Markup('<text x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>')
    return tag.format(x, y, anchor, visible(text))


def column_chart(columns: Sequence[tuple[str, int]], title: str, axis: str) -> Markup:
    """Draw labelled counts from a zero baseline. `title` is for screen readers."""
    if not any(value for _, value in columns):
        return _NOTHING
    highest = max(value for _, value in columns)
    step = _round_step(highest / 4)
    top = -(-highest // step) * step
    width, height = _WIDTH - _LEFT - _RIGHT, _HEIGHT - _TOP - _BOTTOM
    floor, slot = _TOP + height, width / len(columns)
    parts = []
    for tick in range(0, top + 1, step):
        y = floor - height * tick / top
        line = Markup('<path class="{}" d="M{} {:.1f}h{}"/>')
        parts.append(line.format("grid" if tick else "axis", _LEFT, y, width))
        parts.append(_text(_LEFT - 6, y + 4, "end", _short(tick)))
    room = _LETTER * max(len(label) for label, _ in columns) + 14
    every, thick = int(room // slot) + 1, min(slot * 0.8, 48)
    for number, (label, value) in enumerate(columns):
        middle = _LEFT + slot * (number + 0.5)
        if value:
            tall = max(height * value / top, 1.5)  # A rare value is often the one that matters.
            bar = Markup(
                '<rect class="bar" x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}">'
                "<title>{}: {:,}</title></rect>"
            )
            box = middle - thick / 2, floor - tall, thick, tall
            parts.append(bar.format(*box, visible(label), value))
        if number % every == 0 and middle + _LETTER * len(label) / 2 <= _WIDTH:
            parts.append(_text(middle, floor + 16, "middle", label))
    parts.append(_text(_LEFT + width / 2, _HEIGHT - 6, "middle", axis))
    svg = Markup('<svg class="plot" role="img" aria-label="{}" viewBox="0 0 {} {}">{}</svg>')
    return svg.format(visible(title), _WIDTH, _HEIGHT, Markup().join(parts))


def time_chart(values: Mapping[int, int], step: int, title: str) -> Markup:
    """Draw counts by the Unix millisecond at which each `step` starts, with empty steps shown."""
    if not values:
        return _NOTHING
    times = range(min(values), max(values) + 1, step)
    first_day, last_day = (format_time(time)[:10] for time in (times[0], times[-1]))

    def label(time: int) -> str:
        text = format_time(time).replace("T", " ")
        if step >= DAY:
            return text[:10]
        clock = text[11 if first_day == last_day else 5 : 16 if step >= MINUTE else 19]
        return f"{clock}.{time % SECOND // 100}" if step < SECOND else clock

    days = first_day if first_day == last_day else f"{first_day} to {last_day}"
    return column_chart([(label(t), values.get(t, 0)) for t in times], title, f"{days}, UTC")


def histogram(counts: Mapping[int, int], title: str, axis: str) -> Markup:
    """Draw how many had each whole value, in ranges if there are many. Zero stands alone."""
    highest = max(counts, default=0)
    size = _round_step(highest / _MAX_COLUMNS)
    sums = [0] * (-(-highest // size) + 1)
    for value, count in counts.items():
        sums[-(-value // size)] += count
    labels = [
        f"{n * size - size + 1}\u2013{n * size}" if n and size > 1 else str(n)
        for n in range(len(sums))
    ]
    return column_chart(list(zip(labels, sums, strict=True)), title, axis)


def budget_bar(limit: Decimal, worst: Decimal | None, typical: Decimal | None) -> Markup:
    """Draw the worst and the typical use as shares of a limit. None is unbounded."""

    def share(used: Decimal | None) -> float:
        return 100.0 if used is None or used > limit else float(100 * used / (limit or 1))

    over = worst is None or worst > limit
    summary = "over the limit" if over else f"worst use {share(worst):.0f}% of the limit"
    return Markup(
        '<svg class="gauge" role="img" aria-label="{}" viewBox="0 0 100 10">'
        '<rect class="track" width="100" height="10"/><rect class="{}" width="{:.1f}" height="10"/>'
        '<rect class="bar" y="3" width="{:.1f}" height="4"/></svg>'
    ).format(summary, "over" if over else "worst", share(worst), share(typical))
