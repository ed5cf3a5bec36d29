"""Where each round's answers are counted: its own window, widened to wherever it found anyone."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from protocol.estimators.curve import Curve
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target
from protocol.strata.drift import is_drifting
from protocol.strata.evidence import Evidence, Round
from protocol.strata.fitting import fit
from protocol.strata.guess import tails_of, window_of
from protocol.strata.needs import highest_power, is_wide, may_clip
from protocol.strata.outside import Beyond, beyond, faint_tails, likely_tails, narrowed

# A window this many times what proved to be needed is narrowed afterwards, if rounds are alike or not.
_TOO_WIDE, _FAR_TOO_WIDE = 2, 4
_TOO_NARROW = 1.5  # One that is this many times too small may borrow from a wider one.


@dataclass(frozen=True, repr=False)
class Scope:
    """One metric's windows, which all segments share."""

    target: Target
    metric: int
    curve: Curve | None  # Of all answers, pooled.
    sketches: dict[Round, Sketch]  # Of each round's answers.
    drifting: bool | None
    needed: tuple[int, int]  # The window that would have been best, in hindsight.
    windows: dict[Round, Beyond]
    # If rounds are alike, those that were planned before a tail was found take it from another.
    lenders: dict[Round, Round] = field(default_factory=dict)

    @cached_property
    def low(self) -> int:
        """The lowest end of any round's window."""
        return min((window.low for window in self.windows.values()), default=self.target.low)

    @cached_property
    def high(self) -> int:
        """The highest end of any round's window."""
        return max((window.high for window in self.windows.values()), default=self.target.high)


def scope_of(evidence: Evidence, target: Target, metric: int) -> Scope:
    """Choose each round's window from its plan and its answers."""
    setting, whole = evidence.setting, Beyond(target.low, target.high)
    pooled = evidence.sketch(target, evidence.parts)
    curve = fit(pooled) if len(pooled) else None
    drifting = is_drifting(evidence, target)
    sketches = {each: evidence.sketch(target, evidence.parts_of(each)) for each in evidence.rounds}
    tails = tails_of(pooled, drifting)
    needed = whole[:2] if curve is None else beyond(pooled, *window_of(setting, curve, tails))[:2]
    whole_range = dict.fromkeys(evidence.rounds, whole)
    scope = Scope(target, metric, curve, sketches, drifting, needed, whole_range)
    if curve is None or not may_clip(setting):
        return scope

    plans = {
        round_: _planned(scope, round_, pooled)
        for round_, sketch in sketches.items()
        if not round_.design.locating and (len(sketch) or round_.reports)
    }
    windows = {round_: beyond(sketches[round_], *plan) for round_, plan in plans.items()}
    lenders = {}
    if drifting is False and highest_power(setting) == 1 and plans:
        largest = max(plans, key=lambda round_: round_.reports)
        for round_, plan in plans.items():
            if round_ is not largest and _missed_a_tail(plan, windows[largest], pooled, curve):
                lenders[round_], windows[round_] = largest, Beyond(*plan)

    found = list(windows.values()) or [Beyond(*needed)]
    if drifting is not False:
        found += [beyond(sketches[each], *needed) for each in sketches if each.design.locating]
    low, high = min(each.low for each in found), max(each.high for each in found)
    down, up = _pooled_allowances(pooled, low, high) if drifting is False else (0.0, 0.0)
    for round_, sketch in sketches.items():
        if round_ in lenders:
            continue
        own = windows.get(round_) or beyond(sketch, low, high)
        if tails is None:
            under, over = faint_tails(sketch, own.low, own.high)
        else:
            under, over = likely_tails(tails, own.low, own.high)
        windows[round_] = own._replace(down=max(own.down, down, under), up=max(own.up, up, over))
    return replace(scope, windows=windows, lenders=lenders)


def _planned(scope: Scope, round_: Round, pooled: Sketch) -> tuple[int, int]:
    """Return a round's window, narrowed if it has proved far too wide."""
    design, sketch, needed = round_.design, scope.sketches[round_], scope.needed
    low, high = design.windows[scope.metric]
    too_wide = high - low > _TOO_WIDE * (needed[1] - needed[0])
    if not too_wide or not len(sketch) or pooled.setting.method != "threshold":
        return low, high
    if scope.drifting is False:
        return narrowed(pooled, (low, high), needed)
    # Rounds that differ need room, unless one followed up a hint through noise and found nobody.
    misled = pooled.setting.has_false_ones and high - low > _FAR_TOO_WIDE * (needed[1] - needed[0])
    if (design.blind or misled) and is_wide(scope.target):
        return narrowed(sketch, (low, high), needed)
    return low, high


def _missed_a_tail(plan: tuple[int, int], wide: Beyond, pooled: Sketch, curve: Curve) -> bool:
    """Did a window hold the bulk of devices, but not some others that a much wider one held?"""
    low, high = plan
    holds_most = max(low, wide.low) <= curve.centre <= min(high, wide.high)
    is_narrower = wide.high - wide.low > _TOO_NARROW * (high - low)
    return holds_most and is_narrower and beyond(pooled, low, high)[:2] != plan


def _pooled_allowances(pooled: Sketch, low: int, high: int) -> tuple[float, float]:
    """Allow for a minority that no one round can show, but all of them together do."""
    faint, shares = beyond(pooled, low, high), pooled.window(low, high)
    return (
        faint.down + shares.found_below * (low - faint.low),
        faint.up + shares.found_above * (faint.high - high),
    )
