"""What the aggregators release of a simulated round: the twin of a helper and of tally noise."""

import math

import numpy as np

from protocol.estimators import Setting
from protocol.round_plan import Assignment, CellTally, Integers, Tally, tally

Bits = np.typing.NDArray[np.bool_]


def released(
    setting: Setting,
    dealt: Assignment,
    slots: Integers,
    bits: Bits,
    choices: Integers,
    rng: np.random.Generator,
) -> Tally | None:
    """Tally the reports of these slots, as the setting's servers would."""
    reports = len(slots)
    if reports < setting.min_cohort:
        return None
    if setting.helper and setting.bits > 1:
        common = _has_common_cells(dealt, slots, setting.min_cell)
        slots, bits, choices = slots[common], bits[common], choices[common]
    exact = tally(
        dealt,
        slots,
        packed(bits),
        choices.astype(np.uint64),
        min_cohort=1,
        min_cell=setting.min_cell,
    )
    if exact is None or not (setting.helper or setting.tally_variance):
        return exact
    draws = laplace(setting.tally_variance, len(exact.cells), rng).tolist()
    cells = tuple(
        CellTally(cell.cell, cell.reports, cell.ones + draw, 0.0)
        for cell, draw in zip(exact.cells, draws, strict=True)
    )
    return Tally(reports, cells)


def laplace(variance: float, count: int, rng: np.random.Generator) -> Integers:
    """Draw discrete Laplace noise of this variance, as the difference of two geometric draws."""
    if not variance:
        return np.zeros(count, dtype=np.int64)
    decay = 2 * math.asinh(math.sqrt(0.5 / variance))
    ups, downs = rng.geometric(-math.expm1(-decay), (2, count))
    return np.asarray(ups - downs)


def packed(bits: Bits) -> np.typing.NDArray[np.uint64]:
    """Return each row of bits as one number, the first lowest."""
    shifted = bits.astype(np.uint64) << np.arange(bits.shape[1], dtype=np.uint64)
    return np.asarray(shifted.sum(axis=1, dtype=np.uint64))


def _has_common_cells(dealt: Assignment, slots: Integers, min_cell: int) -> Bits:
    """Mark the reports that a helper counts: `min_cell` of them have the same list of cells."""
    # Rows with the same cells are neighbours.
    runs = np.r_[0, (dealt.table[1:] != dealt.table[:-1]).any(axis=1).cumsum()]
    own = runs[dealt.rows[slots]]
    return np.asarray(np.bincount(own)[own] >= min_cell)
