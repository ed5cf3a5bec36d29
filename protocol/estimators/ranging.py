"""Finding where the values lie, in a few small rounds of "is it above t?"."""

from collections.abc import Sequence

import numpy as np

from protocol.estimators.answers import Floats, Task, allocate, ask
from protocol.estimators.curve import Curve
from protocol.estimators.setting import Setting
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target
from protocol.round_plan import Cell
from protocol.wire.questions import Above

_MOST_POINTS = 48
_OCTAVES_OUT = np.array([1, 3, 0.5, 6, 2, 10, 4.5, 8, 13, 17])  # In order of usefulness.
# Thresholds past the tails take one in so many of a round's, unless the curve is so vague that all
# are needed inside.
_LADDER_PARTS, _TOO_VAGUE = 4, 0.5
_COST_WEIGHT = 0.5  # Inside, thresholds follow the clients and, by this weight, the mean's error.
_SINGLE_STEP_WEIGHT = 0.2  # One step has nothing more to show; a wider interval gets 1 more.


def locate(setting: Setting, target: Target, sizes: Sequence[int]) -> Task[Sketch]:
    """Ask first across every magnitude, then where clients were found and past them."""
    sketch = Sketch.blank(setting, target)
    for size in sizes:
        sketch = yield from ask_points(sketch, size, next_points(sketch, size))
    return sketch


def affordable(setting: Setting, size: int, most: int | None = _MOST_POINTS) -> int:
    """Return how many cells `size` clients can fill, with room for dropouts."""
    cells = max(size * setting.bits // setting.cell_room, 1)
    return cells if most is None else min(cells, most)


def next_points(sketch: Sketch, size: int) -> Floats:
    """Choose the thresholds of the next range-finding round."""
    curve, count = Curve.fit(sketch), affordable(sketch.setting, size)
    if not len(sketch):
        return _whole(curve, curve.split(curve.mass, np.arange(1, count + 1) / (count + 1)))
    ladder = _ladder(curve)
    low, high = curve.centre - curve.lower.faded, curve.centre + curve.upper.faded
    wide = np.diff(curve.edges) > 1
    blend = curve.inside(curve.mass, low, high)
    blend += _COST_WEIGHT * curve.inside(curve.cost(0), low, high)
    blend *= _SINGLE_STEP_WEIGHT + wide
    inner = count - min(len(ladder), count // _LADDER_PARTS if curve.vagueness < _TOO_VAGUE else 0)
    body = _whole(curve, curve.split(blend, (np.arange(inner) + 0.5) / inner))
    return _whole(curve, np.r_[body, ladder[: count - len(body)]])


def _ladder(curve: Curve) -> Floats:
    """Return thresholds ever further past each tail, as far as the range allows."""
    lower, upper = (
        max(tail.seen, 1.0) * np.exp2(_OCTAVES_OUT) for tail in (curve.lower, curve.upper)
    )
    rungs = np.column_stack([curve.centre + upper, curve.centre - lower]).ravel()
    return rungs[(rungs >= curve.target.low) & (rungs < curve.target.high)]


def _whole(curve: Curve, points: Floats) -> Floats:
    return np.unique(np.clip(np.floor(points), curve.target.low, curve.target.high - 1))


def ask_points(sketch: Sketch, size: int, points: Floats) -> Task[Sketch]:
    """Ask about each threshold equally, and add the answers to the sketch."""
    target = sketch.target
    cells = [Cell(Above(target.expression, int(point)), 1, target.coordinates) for point in points]
    answers = yield from ask(size, cells, allocate(sketch.setting, size, np.ones(len(cells)), 0))
    return sketch.including(points, points, answers)
