"""Shares of categories and of a histogram's bins, from one bit a client."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from protocol.estimators.answers import Answers, Task, allocate, ask
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span, weighted_sum
from protocol.estimators.means import locating_sizes, rounds_to_locate
from protocol.estimators.ranging import affordable, locate
from protocol.estimators.setting import Setting
from protocol.estimators.targets import Target, Window
from protocol.round_plan import Cell
from protocol.wire.questions import Above, Differ, Equals, Parity, Value

DEFAULT_BINS = 10

_NEAR_ORIGIN = 1 / 4  # Bins start at zero if it is within this part of their span.
# One in so many clients go to a pilot round, if that gives each cell so many times its room.
_PILOT_PARTS, _PILOT_ROOMS = 4, 10
_IMAGINED = 2  # A pilot's shares are planned from as if each cell had so many more of each answer.
_BISECTIONS = 120


def category_cells(setting: Setting) -> int:
    """Return how many cells the shares of a categorical metric take."""
    count = setting.domains[0].steps
    return (1 << count.bit_length()) - 1 if setting.method == "hadamard" else count


def categories(setting: Setting) -> Task[list[Span] | None]:
    """Find each category's share. Unlisted values are in none, so they may add up to under 1."""
    codes = range(1, setting.domains[0].steps + 1)
    if setting.method != "hadamard":
        cells = [Cell(Equals(Value(), code)) for code in codes]
        return (yield from _each_directly(setting, cells, setting.cohort))
    masks = np.arange(1, category_cells(setting) + 1)
    cells = [Cell(Parity(Value(), mask)) for mask in masks.tolist()]
    answers = yield from _evenly(setting, cells, setting.cohort)
    if not answers.reports.any():
        return None
    # The inverse Hadamard transform: every answer says a little about every category.
    signs = (np.bitwise_count(masks & code) % 2 * 2.0 - 1 for code in codes)
    spans = (weighted_sum(answers, row * 2 / (len(masks) + 1), setting.signal) for row in signs)
    return [span.within(0, 1) for span in spans]


def histogram(setting: Setting) -> Task[tuple[list[Span] | None, list[int], Window]]:
    """Find the share of each of some equal bins. Returns also their edges and the window.

    Bin i holds edges[i] <= x < edges[i + 1]; the outer two hold whatever lies beyond the window.
    """
    query, target = setting.query, Target.of(setting.domains[0])
    bins = query.bins or affordable(setting, setting.cohort, DEFAULT_BINS)
    spare = setting.cohort - bins * setting.cell_room // setting.bits
    rounds = rounds_to_locate(target.depth) if query.find_range else 0
    sizes = locating_sizes(setting, spare, rounds)
    sketch = yield from locate(setting, target, sizes)
    size = setting.cohort - sum(sizes)
    low, high = Curve.fit(sketch).clip_points(setting.noise, size * setting.bits)
    if 2 * (high - low) > target.high:
        low, high = target.low, target.high
    elif 0 < low - target.origin < _NEAR_ORIGIN * (high - low):
        low = target.origin
    bins = min(bins, high - low + 1)
    edges = [low + (high + 1 - low) * index // bins for index in range(bins + 1)]
    cuts = [Above(Value(), edge - 1) for edge in (target.low, *edges[1:-1], target.high + 1)]
    cells = [Cell(Differ(*pair)) for pair in pairwise(cuts)]
    spans = yield from _each_directly(setting, cells, size)
    if spans is None:
        return None, edges, Window(low, high)
    bounds = sketch.window(low, high)
    below, above = min(bounds.share_below, spans[0].high), min(bounds.share_above, spans[-1].high)
    return adding_to_one(spans), edges, Window(low, high, below, above)


def _evenly(setting: Setting, cells: Sequence[Cell], size: int) -> Task[Answers]:
    return ask(size, cells, allocate(setting, size, np.ones(len(cells)), 0))


def _each_directly(setting: Setting, cells: Sequence[Cell], size: int) -> Task[list[Span] | None]:
    """Ask "is it this one?". A large cohort has a pilot, and then favours the larger shares."""
    pilot = size // _PILOT_PARTS
    enough = (
        pilot >= setting.round_room
        and pilot * setting.bits >= _PILOT_ROOMS * len(cells) * setting.cell_room
    )
    answers = yield from _evenly(setting, cells, pilot if enough else size)
    if enough:
        doubt = _IMAGINED / (answers.reports + 2 * _IMAGINED)
        means = np.clip(answers.means(setting.signal), 0, 1) * (1 - 2 * doubt) + doubt
        weights = np.sqrt(means * (1 - means) + setting.noise)
        counts = allocate(setting, size - pilot, weights, setting.cell_room)
        answers += yield from ask(size - pilot, cells, counts)
    if not answers.reports.any():
        return None
    rows = (np.eye(1, len(cells), index)[0] for index in range(len(cells)))
    return [weighted_sum(answers, row, setting.signal).within(0, 1) for row in rows]


def adding_to_one(spans: list[Span]) -> list[Span]:
    """Move the estimates, each by its own uncertainty, until they add up to one."""
    values, lows, highs = np.array(spans).T
    give = (highs - lows) ** 2 + 1e-18
    low, high = -1 / give.min(), 1 / give.min()
    for _ in range(_BISECTIONS):
        pull = (low + high) / 2
        moved = np.clip(values + pull * give, 0, 1)
        low, high = (pull, high) if moved.sum() < 1 else (low, pull)
    return [
        Span(value, min(span.low, value), max(span.high, value))
        for value, span in zip(moved.tolist(), spans, strict=True)
    ]
