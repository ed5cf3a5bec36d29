"""What clients are asked under a helper: their cells, whole, with nothing that is one client's own."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from protocol.round_plan import Assignment
from protocol.wire.questions import SALT_BYTES, CellQuestion, WholeCell


class Asked(NamedTuple):
    """A question, and the number in the tally of each of its cells."""

    question: CellQuestion
    numbers: tuple[int, ...]


def whole_questions(
    secret: bytes, assignment: Assignment, slots: Sequence[int]
) -> tuple[list[Asked], list[int]]:
    """Return the different questions that these slots are asked, and which one each slot has."""
    first, span = assignment.choice_ranges(np.array(slots, dtype=np.int64))
    questions: list[Asked] = []
    places: dict[tuple[int, ...], int] = {}
    which = []
    rows = zip(first.tolist(), span.tolist(), assignment.table[first].tolist(), strict=True)
    for row, choices, numbers in rows:
        if (place := places.setdefault(tuple(numbers), len(questions))) == len(questions):
            questions.append(_asked(secret, assignment, row, choices))
        which.append(place)
    return questions, which


def _asked(secret: bytes, assignment: Assignment, row: int, choices: int) -> Asked:
    # Read column by column, the rows that a device may choose among list each cell in one run.
    run = assignment.table[row : row + choices].T.ravel()
    starts = np.flatnonzero(np.r_[True, run[1:] != run[:-1]])
    numbers, cells = tuple(run[starts].tolist()), []
    for start, number in zip(starts.tolist(), numbers, strict=True):
        cell = assignment.cell_at(row + start % choices, start // choices)
        # A salt for each cell keeps segments apart, without telling a device which is its own.
        salt = hashlib.blake2s(b"%d" % number, key=secret, person=b"bm-cell1").digest()
        cells.append(WholeCell(salt[:SALT_BYTES], cell.probe, cell.width, cell.coordinates))
    if choices == 1:
        return Asked(CellQuestion(tuple(cells)), numbers)
    weights = tuple(np.diff(np.r_[starts, len(run)]).tolist())
    return Asked(CellQuestion(tuple(cells), weights, assignment.plan.bits), numbers)


def in_groups(assignment: Assignment, room: int, min_cell: int) -> Assignment:
    """Deal again so that about `room` clients or more have each whole question.

    With several bits a client, a row between the ends of two cells may be rare, and the helper would
    leave it out. Each group of rows takes its middle one, so no cell of `room` reports is passed over.
    """
    if assignment.plan.bits == 1:
        return assignment
    middles, first = [], 0
    for block in assignment.plan.blocks:
        groups = max(min(-(-block.size // room), block.size // min_cell), 1)
        group = np.arange(block.size) * groups // block.size
        middles.append(first + (2 * group + 1) * block.size // (2 * groups))
        first += block.size
    return replace(assignment, rows=np.concatenate(middles)[assignment.rows])
