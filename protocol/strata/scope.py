"""Where each round's answers are counted: its own window, widened to wherever it found anyone."""

from dataclasses import dataclass

import numpy as np

from protocol.estimators.curve import Curve
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target
from protocol.strata.drift import is_drifting
from protocol.strata.evidence import Evidence, Round
from protocol.strata.guess import window_of
from protocol.strata.needs import is_wide, may_clip

# With this share of devices past the outermost band that has any, some probably lie beyond it too;
# and with that share, most of them may.
_SPILLING, _PILED = 0.15, 0.6
_TOO_WIDE = 2  # A window this many times what proved to be needed is narrowed afterwards.


@dataclass(frozen=True, repr=False)
class Scope:
    """One metric's windows, which all segments share."""

    target: Target
    metric: int
    windows: dict[Round, tuple[int, int]]
    low: int
    high: int
    curve: Curve | None  # Of all answers, pooled.
    drifting: bool | None


def scope_of(evidence: Evidence, target: Target, metric: int) -> Scope:
    """Choose each round's window from its plan and its answers."""
    setting, whole = evidence.setting, (target.low, target.high)
    pooled = evidence.sketch(target, evidence.parts)
    curve = Curve.fit(pooled) if len(pooled) else None
    drifting = is_drifting(evidence, target)
    if curve is None or not may_clip(setting) or not (is_wide(target) or setting.is_noisy):
        return Scope(target, metric, dict.fromkeys(evidence.rounds, whole), *whole, curve, drifting)

    needed = window_of(setting, curve)
    windows, found = {}, []
    for round_ in evidence.rounds:
        sketch = evidence.sketch(target, evidence.parts_of(round_))
        design = round_.design
        planned = needed if design.locating else design.windows[metric]
        too_wide = planned[1] - planned[0] > _TOO_WIDE * (needed[1] - needed[0])
        if too_wide and setting.method == "threshold" and (drifting is False or design.blind):
            planned = _overlap(planned, needed)
        if len(sketch):
            planned = _reached(sketch, *planned)
        if not design.locating and len(sketch):
            windows[round_] = planned
        if round_ in windows or drifting is not False:
            found.append(planned)
    low = min((each[0] for each in found), default=needed[0])
    high = max((each[1] for each in found), default=needed[1])
    windows = {round_: windows.get(round_, (low, high)) for round_ in evidence.rounds}
    return Scope(target, metric, windows, low, high, curve, drifting)


def _overlap(planned: tuple[int, int], needed: tuple[int, int]) -> tuple[int, int]:
    low, high = max(planned[0], needed[0]), min(planned[1], needed[1])
    return (low, high) if low < high else planned


def _reached(sketch: Sketch, low: int, high: int) -> tuple[int, int]:
    """Widen a window to the outermost bands in which devices are surely present."""
    target, curve, levels = sketch.target, Curve.fit(sketch), sketch.survival()
    above = sketch.first, sketch.last + 1, levels, curve.centre + curve.upper.seen
    below = (
        -sketch.last[::-1] - 1,
        -sketch.first[::-1],
        1 - levels[::-1],
        curve.lower.seen - curve.centre,
    )
    return (
        -_outwards(*below, window=(-high, -low), bound=-target.low),
        _outwards(*above, window=(low, high), bound=target.high),
    )


def _outwards(
    starts: np.typing.NDArray[np.float64],
    ends: np.typing.NDArray[np.float64],
    shares: np.typing.NDArray[np.float64],
    seen: float,
    *,
    window: tuple[int, int],
    bound: int,
) -> int:
    """Return a window's upper end, given the shares of devices above bands in rising order."""
    low, high = window
    sure = np.flatnonzero(((starts + ends) / 2 <= seen + 1) & (shares > 0))
    if not len(sure) or ends[sure[-1]] < high:
        return high
    end, share = ends[sure[-1]], shares[sure[-1]]
    further = ends[starts >= end]
    if share > _PILED and not len(further):
        return bound
    if starts[sure[-1]] < high:
        return int(end) if end > high and share > _SPILLING else high
    if share > _PILED:
        return int(further.min())
    return min(int(end + (end - low) * (share > _SPILLING)), bound)
