"""Questions that name whole cells: their checks, their labels, and the draws that a device makes.

If the server chose each threshold, it could ask nine devices something whose answer it knows, and
read the tenth's from their sum. So all who are counted together are asked the very same thing.
"""

import hashlib
from collections.abc import Callable, Sequence

import msgspec
from msgspec.structs import replace

from ledger.errors import VerificationError
from protocol.wire.domain import MAX_STEPS, Domain
from protocol.wire.questions import (
    Above,
    CellQuestion,
    Probe,
    Question,
    Value,
    WholeCell,
    check_question,
    chosen,
)

LABEL_BYTES = 32


def check_cells(question: CellQuestion, domains: Sequence[Domain], bits: int) -> None:
    """Raise VerificationError unless every draw is a question that `check_question` allows."""
    if len({cell.salt for cell in question.cells}) < len(question.cells):
        raise VerificationError("the question would count this device twice in one cell")
    for cell in question.cells:
        probe = cell.probe
        if not isinstance(probe, Above):
            is_sound = cell.width == 1 and not cell.coordinates
        elif cell.coordinates and not isinstance(probe.expression, Value):
            is_sound = False
        else:
            is_sound = probe.threshold + cell.width - 1 <= MAX_STEPS
        if not is_sound:
            raise VerificationError("the question has a band or coordinates that its probe lacks")
    highest = tuple(draw_probe(cell, lambda count: count - 1) for cell in question.cells)
    check_question(Question(highest, question.weights, question.draws), domains, bits)


def cells_in(question: CellQuestion, choice: int) -> Sequence[WholeCell]:
    """Return the cell of each bit, for a device that made this choice."""
    if not question.weights:
        return question.cells
    return [question.cells[place] for place in chosen(question, choice)]


def draw_probe(cell: WholeCell, randbelow: Callable[[int], int]) -> Probe:
    """Pick a threshold in the cell's band, and a coordinate. Nobody is told which."""
    probe = cell.probe
    if not isinstance(probe, Above):
        return probe
    expression = probe.expression
    if cell.coordinates and isinstance(expression, Value):
        expression = replace(expression, coordinate=randbelow(cell.coordinates))
    return Above(expression, probe.threshold + randbelow(cell.width))


def label(cell: WholeCell, metrics: Sequence[str], shapes: bytes, keep: int) -> bytes:
    """Hash all that decides a bit, apart from the device's value and its own draws."""
    asked = msgspec.json.encode((metrics, shapes, keep, cell))
    return hashlib.sha256(b"bitmeter/label/v1\n" + asked).digest()
