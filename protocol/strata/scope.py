"""Where each round's answers are counted: its own window, widened to wherever it found anyone."""

from dataclasses import dataclass, field

from protocol.estimators.curve import Curve
from protocol.estimators.sketch import Sketch
from protocol.estimators.targets import Target
from protocol.strata.drift import is_drifting
from protocol.strata.evidence import Evidence, Round
from protocol.strata.fitting import fit
from protocol.strata.guess import tails_of, window_of
from protocol.strata.needs import highest_power, is_wide, may_clip
from protocol.strata.outside import Beyond, beyond, faint_tails, likely_tails, narrowed

_TOO_WIDE = 2  # A window this many times what proved to be needed is narrowed afterwards.
_TOO_NARROW = 1.5  # And one that is this many times too small may borrow from a wider one.


@dataclass(frozen=True, repr=False)
class Scope:
    """One metric's windows, which all segments share. `low` to `high` holds them all."""

    target: Target
    metric: int
    curve: Curve | None  # Of all answers, pooled.
    sketches: dict[Round, Sketch]  # Of each round's answers.
    drifting: bool | None
    needed: tuple[int, int]  # The window that would have been best, in hindsight.
    low: int
    high: int
    windows: dict[Round, Beyond]
    # If rounds are alike, those that were planned before a tail was found take it from another.
    lenders: dict[Round, Round] = field(default_factory=dict)


def scope_of(evidence: Evidence, target: Target, metric: int) -> Scope:
    """Choose each round's window from its plan and its answers."""
    setting, whole = evidence.setting, Beyond(target.low, target.high)
    pooled = evidence.sketch(target, evidence.parts)
    curve = fit(pooled) if len(pooled) else None
    drifting = is_drifting(evidence, target)
    sketches = {each: evidence.sketch(target, evidence.parts_of(each)) for each in evidence.rounds}
    tails = tails_of(pooled, drifting)
    needed = whole[:2] if curve is None else beyond(pooled, *window_of(setting, curve, tails))[:2]
    facts = target, metric, curve, sketches, drifting, needed
    if curve is None or not may_clip(setting):
        return Scope(*facts, target.low, target.high, dict.fromkeys(evidence.rounds, whole))

    plans = {}
    for round_, sketch in sketches.items():
        design = round_.design
        if design.locating or not (len(sketch) or round_.reports):
            continue
        low, high = plans[round_] = design.windows[metric]
        too_wide = high - low > _TOO_WIDE * (needed[1] - needed[0]) and len(sketch) > 0
        if (
            too_wide
            and setting.method == "threshold"
            and (drifting is False or (design.blind and is_wide(target)))
        ):
            plans[round_] = narrowed(pooled if drifting is False else sketch, (low, high), needed)
    windows = {round_: beyond(sketches[round_], *plan) for round_, plan in plans.items()}

    lenders = {}
    if drifting is False and highest_power(setting) == 1 and plans:
        largest = max(plans, key=lambda round_: round_.reports)
        wide = windows[largest]
        for round_, (low, high) in plans.items():
            missed = beyond(pooled, low, high)[:2] != (low, high)
            holds_most = low <= curve.centre <= high and wide.low <= curve.centre <= wide.high
            if (
                missed
                and holds_most
                and wide.high - wide.low > _TOO_NARROW * (high - low)
                and round_ is not largest
            ):
                lenders[round_], windows[round_] = largest, Beyond(low, high)

    found = list(windows.values()) or [Beyond(*needed)]
    if drifting is not False:
        found += [beyond(sketches[each], *needed) for each in sketches if each.design.locating]
    low, high = min(each.low for each in found), max(each.high for each in found)
    # A minority that no one round can show may still show in all of them together.
    faint = beyond(pooled, low, high)
    down, up = _allowances(pooled, faint, low, high) if drifting is False else (0.0, 0.0)
    for round_ in evidence.rounds:
        own = windows.get(round_) or beyond(sketches[round_], low, high)
        # Through noise a thin tail looks empty, so allow for one as thick as the edge suggests.
        if tails is not None:
            under, over = likely_tails(tails, own.low, own.high)
        else:
            under, over = faint_tails(sketches[round_], own.low, own.high)
        if round_ not in lenders:
            windows[round_] = own._replace(
                down=max(own.down, down, under), up=max(own.up, up, over)
            )
    low, high = (
        min(each.low for each in windows.values()),
        max(each.high for each in windows.values()),
    )
    return Scope(*facts, low, high, windows, lenders)


def _allowances(pooled: Sketch, faint: Beyond, low: int, high: int) -> tuple[float, float]:
    shares = pooled.window(low, high)
    return (
        faint.down + shares.found_below * (low - faint.low),
        faint.up + shares.found_above * (faint.high - high),
    )
