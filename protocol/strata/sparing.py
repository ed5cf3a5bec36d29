"""How many devices the segments can spare for the cells that they share.

A segment is released on its own cells alone. So finding the range, and watching outside it, must
leave each one `min_cohort`. All of this follows from counts of arrivals, and from no answer.
"""

import math
from collections.abc import Sequence

import numpy as np

from protocol.estimators import Setting
from protocol.estimators.answers import Floats
from protocol.strata.design import Stratum
from protocol.strata.needs import fewest_arrivals, targets_of

_MODEST_DEPTH = 12  # Binary digits. Such a range can be asked in full, at some cost in accuracy.
_WATCH_CELLS = 3  # The rooms of so many cells go to the smallest watch, with a band on each side.


def is_modest(setting: Setting) -> bool:
    """Can the whole range be measured, if segments cannot spare the devices to narrow it?"""
    return all(target.depth <= _MODEST_DEPTH for target in targets_of(setting))


def can_spare_locating(setting: Setting, totals: Floats, usual: float, locating: int) -> bool:
    """May so many of the first arrivals only find the range? `usual` is a typical segment's size."""
    if np.count_nonzero(totals) < 2:
        return True
    if is_modest(setting):
        # Each country has its own evening, so they may all be of one segment.
        asked = totals[totals >= fewest_arrivals(setting)]
        return bool((asked - locating >= _needed(setting)).all())
    # Nothing can be measured unlocated, so this is given up only if most would be withheld for it.
    shared = locating + _WATCH_CELLS * setting.cell_room / setting.bits
    return bool(usual * (1 - shared / totals.sum()) >= _needed(setting))


def spare_for_watch(setting: Setting, totals: Floats, strata: Sequence[Stratum]) -> float:
    """Return the share of its devices that the smallest segment can give to the watch."""
    if np.count_nonzero(totals) < 2:
        return 1.0
    left = totals.copy()
    for stratum in strata:
        if stratum.design.locating:
            left[: len(stratum.granted)] -= stratum.granted
    hopeful = left[(totals >= fewest_arrivals(setting)) & (left >= setting.min_cohort)]
    return max(1 - _needed(setting) / float(hopeful.min(initial=math.inf)), 0.0)


def _needed(setting: Setting) -> float:
    """Return `min_cohort`, and a margin for chance in who is dealt what."""
    return setting.min_cohort + math.sqrt(setting.min_cohort)
