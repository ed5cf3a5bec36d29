"""How large the next round is. The log shows this, so no answer may be read here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from protocol.estimators import Setting
from protocol.estimators.answers import Floats
from protocol.estimators.checks import MOMENTS
from protocol.estimators.means import rounds_to_locate
from protocol.strata.design import Design, Outlook, Stratum
from protocol.strata.needs import (
    GRIDDED,
    QUANTILES,
    fewest_arrivals,
    fewest_cells,
    is_ranged,
    targets_of,
)
from protocol.strata.sparing import can_spare_locating

MOST_BANDS = 16  # A round that is cut short loses up to min_cell devices a cell.
SPARE = 3  # Cells are planned to fill if only one in this many of the expected devices comes.

# The first rounds' sizes, in square roots of all arrivals, and the most that may go on locating.
_LOCATING_ROOTS, _FIRST_ROOTS = 2.5, 8.0
_MOST_LOCATING = 0.3
_LEAST_TO_LOCATE = 2.2  # A locating round needs this many times its size to be still to come.
_HOPELESS_DEPTH = 16  # Binary digits. Equal bins of so wide a range would show nothing.
# Each later round is this multiple of all before it. Following a window takes more rounds.
_GROWTH, _CLOSE_GROWTH = 2.5, 1.5
_CELLS_WORTH_A_ROUND = 3  # For each mean in a typical segment.


@dataclass(frozen=True)
class Slot:
    """The public shape of a round."""

    size: int
    least_next: int
    awaited: bool
    locating: bool
    stage: int
    likely: int  # How many devices it will probably get before something ends it.


def totals_of(outlook: Outlook) -> tuple[Floats, Floats]:
    """Return each segment's forecast for the whole period, and for the rest of it."""
    count = max(len(outlook.arrived), len(outlook.expected), 1)
    arrived, expected = np.zeros((2, count))
    arrived[: len(outlook.arrived)] = outlook.arrived
    expected[: len(outlook.expected)] = np.maximum(outlook.expected, 0)
    return arrived + expected, expected


def typical(totals: Floats) -> float:
    """Return the size of the segment that the median device is in."""
    sizes = np.sort(totals)
    return max(float(sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2)]), 1.0)


def next_slot(
    setting: Setting,
    strata: Sequence[Stratum],
    pending: Sequence[Design],
    outlook: Outlook,
    has_prior: bool,
) -> Slot:
    """Size the next round from the forecast, the earlier rounds' sizes and which were used."""
    totals, expected = totals_of(outlook)
    total, rest = int(totals.sum()), int(expected.sum())
    earlier = [stratum.design for stratum in strata] + list(pending)
    stage = max((each.design.stage + 1 for each in strata if each.tally is not None), default=0)
    smallest = _smallest_round(setting, totals)
    spent = sum(sum(each.granted) for each in strata if each.design.locating)
    spent += sum(design.size for design in pending if design.locating)

    on_a_grid = setting.query.stat in GRIDDED
    if not has_prior and all(each.locating or (each.blind and not on_a_grid) for each in earlier):
        wanted = _locating_rounds(setting, one_round=total < 2 * smallest)
        size = _locating_size(setting, total, wanted)
        affordable = (
            spent + size <= max(_MOST_LOCATING * total, size) and rest >= _LEAST_TO_LOCATE * size
        )
        affordable &= can_spare_locating(setting, totals, typical(totals), spent + size)
        if on_a_grid and not earlier:
            # Whatever the forecast, as a blind grid would have to last the period.
            affordable |= max(target.depth for target in targets_of(setting)) > _HOPELESS_DEPTH
        if stage < wanted and affordable:
            return Slot(size, setting.round_room, True, True, stage, size)

    size = max(smallest, int(_FIRST_ROOTS * math.sqrt(total)))
    follows = is_ranged(setting) or setting.query.stat in QUANTILES
    measured = max(total - rest - spent, 0)
    size = max(size, int((_CLOSE_GROWTH if follows else _GROWTH) * measured))
    if not _learns(setting) or rest - size < max(size / 2, smallest):
        size = max(rest, setting.round_room)
    likely = size
    if strata and (last := sum(strata[-1].granted)) < strata[-1].design.size:
        # The clock ended the last round, and will probably end this one.
        likely = min(size, max(last, SPARE * setting.round_room))
    first = all(design.locating for design in earlier)
    awaited = first and _learns(setting) and size < rest
    return Slot(size, smallest, awaited, False, stage, likely)


def _smallest_round(setting: Setting, totals: Floats) -> int:
    """Return the size under which a round would starve its segments' cells."""
    room = fewest_cells(setting) * setting.cell_room / setting.bits
    total = float(totals.sum())
    needed = max(2.0 * setting.round_room, SPARE * room)
    if len(totals) > 1:
        needed = max(needed, _CELLS_WORTH_A_ROUND * SPARE * room * total / typical(totals))
        released = totals[totals >= fewest_arrivals(setting)]
        needed = max(needed, room * total / released.min(initial=math.inf))
    return math.ceil(needed)


def _learns(setting: Setting) -> bool:
    """Can one round's answers place the next round's questions any better?"""
    if setting.query.stat in GRIDDED:
        return False
    if setting.domains[0].categories is not None:
        return not setting.is_noisy
    return setting.method in ("threshold", "adaptive") and setting.domains[0].steps > 1


def _locating_rounds(setting: Setting, *, one_round: bool) -> int:
    stat = setting.query.stat
    rounds = 0
    if is_ranged(setting):
        rounds = rounds_to_locate(max(target.depth for target in targets_of(setting)))
    if stat == "kendall":
        return max(rounds, 1)  # Its grid is made of quantiles.
    # These need a centre, and a lone measuring round has no other way to learn it.
    if one_round and _learns(setting) and stat in (*QUANTILES, *MOMENTS):
        return max(rounds, 1)
    return rounds


def _locating_size(setting: Setting, total: int, rounds: int) -> int:
    metrics = len(setting.domains)
    wanted = _LOCATING_ROOTS * metrics * math.sqrt(total / setting.bits) * (1 + 4 * setting.noise)
    wanted = min(wanted, _MOST_LOCATING * total / max(rounds, 1))
    return max(int(wanted), setting.round_room)
